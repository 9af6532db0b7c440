"""What the layouts share in which a tool's file names its images and lists their shapes."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table, no_outlines, table_of
from kd_incremental.data.formats.shared.outlines import MALFORMED, Outlined, Shape, Size
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.text import tidy


class Listed(NamedTuple):
    file: Path
    written: Sequence[str]
    """The names that its image may have, the likeliest first."""
    shapes: Callable[[Size], tuple[Size, Sequence[Shape]]]
    has_outlines: bool
    split: str | None = None
    """If the file itself says so."""


@contextlib.contextmanager
def expecting(title: str, file: Path) -> Iterator[None]:
    """Turns a missing or mistyped value into a message about the file."""
    try:
        yield
    except InputError:
        raise
    except MALFORMED as error:
        reason = f"an entry lacks {error}" if isinstance(error, KeyError) else str(error)[:300]
        raise InputError(f"{file} is not {title} as expected: {reason}.") from error


def text_of(value: object, what: str = "a class's name") -> str:
    """A name from JSON, where it may be a number, or by mistake anything."""
    if type(value) not in (str, int) or not str(value).strip():
        raise ValueError(f"{what} is {'empty' if value in (None, '') else 'not text'}")
    return re.sub(r"\x1b\[[\d;]*m|[\0-\x08\x0e-\x1f]", "", tidy(str(value)))


def only_image(found: Sequence[Path], written: str) -> Path:
    if len(found) != 1:
        raise ValueError(f"{written!r} may be any of {few(found)}" if found else f"the export has no image {written!r}")
    return found[0]


def contents_of(tree: Tree, config: DataConfig, names: Sequence[str], entries: Sequence[Listed]) -> Contents:
    boxes = config.boxes.replace("auto", "void")
    if boxes != "fill" and not any(entry.has_outlines for entry in entries):
        raise no_outlines(few(dict.fromkeys(entry.file for entry in entries)) or tree.root)
    contents = Contents(
        class_table(tree, config) if config.class_list else table_of(names, entries[0].file), drawn=True
    )
    images = [
        next(filter(None, (tree.images_named(name, e.file, beside_first=True) for name in e.written)), [])
        for e in entries
    ]
    missing = [entry.written[0] for entry, found in zip(entries, images, strict=True) if not found]
    if len(missing) == len(entries):
        raise InputError(f"{entries[0].file} labels {few(missing)}, and {tree.root} has none of them. Copy them there.")
    if missing:
        contents.warnings.append(f"Skipping {few(missing)}: they are listed, but the export has no such images.")
    owners: dict[tuple[Path, ...], Path] = {}
    for entry, found in zip(entries, images, strict=True):
        if not found:
            continue
        if tuple(found) in owners:
            raise InputError(f"{found[0]} is labelled twice, in {owners[tuple(found)]} and {entry.file}. Keep one.")
        owners[tuple(found)] = entry.file
        image = functools.partial(only_image, found, entry.written[0])
        sample = Outlined(
            "/".join(tree.parts(found[0].with_suffix(""))), [entry.file, *found], image, entry.shapes, boxes
        )
        contents.add(entry.split or tree.split_of(entry.file) or tree.split_of(found[0].parent), [sample])
    return contents
