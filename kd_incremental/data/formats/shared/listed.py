"""Helpers for the formats in which a tool's JSON or XML file names its images and lists their shapes."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, NoOutlinesError, class_table, no_outlines, table_of
from kd_incremental.data.formats.shared.outlines import MALFORMED, Outlined, box_treatment
from kd_incremental.data.formats.shared.shapes import Shape, Size
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.text import tidy


class Listed(NamedTuple):
    """One image as a label file lists it, before the image's own file is looked for."""

    file: Path
    """The label file."""
    image_names: Sequence[str]
    """The paths that the image may have, the likeliest first."""
    shapes: Callable[[Size], tuple[Size, Sequence[Shape]]]
    """As `Outlined.shapes`."""
    has_outlines: bool
    """Whether any shape is more than a box, a line or a point."""
    has_lines: bool = False
    """Whether any shape is an open line."""
    split: str | None = None
    """The split, if the label file itself gives one."""


@contextlib.contextmanager
def expecting(title: str, file: Path) -> Iterator[None]:
    """Turns the error of a missing or mistyped value in the block into an InputError: `file` is not valid `title`."""
    try:
        yield
    except InputError:
        raise
    except MALFORMED as error:
        reason = f"an entry lacks {error}" if isinstance(error, KeyError) else str(error)[:300]
        raise InputError(f"{file} is not {title} as expected: {reason}.") from error


def text_of(value: object, what: str = "a class's name") -> str:
    """Returns a name from a label file as text, without terminal colour codes and control characters.

    A whole number is a name too. An empty value, or one of another type, raises a ValueError about `what`.
    """
    if type(value) not in (str, int) or not str(value).strip():
        raise ValueError(f"{what} is {'empty' if value in (None, '') else 'not text'}")
    return re.sub(r"\x1b\[[\d;]*m|[\0-\x08\x0e-\x1f]", "", tidy(str(value)))


def only_image(candidates: Sequence[Path], image_name: str) -> Path:
    """Returns the one file that was found for a listed image. Raises ValueError if there are none or several."""
    if not candidates:
        raise ValueError(f"the export has no image {image_name!r}")
    if len(candidates) > 1:
        raise ValueError(f"{image_name!r} may be any of {few(candidates)}")
    return candidates[0]


def contents_of(tree: Tree, config: DataConfig, names: Sequence[str], entries: Sequence[Listed]) -> Contents:
    """Returns the classes `names`, or those of `--class_list`, with a sample for each listed image that exists.

    Raises:
        NoOutlinesError: There is no entry, or none has a shape that the flags let be drawn.
        InputError: None of the images exists, or one is labelled twice.
    """
    if not entries:
        raise NoOutlinesError(
            f"{tree.root}: its label files hold no labelled image. Label some, and export them again."
        )
    boxes = box_treatment(config, default="void")
    has_outlines = any(entry.has_outlines for entry in entries)
    has_lines = any(entry.has_lines for entry in entries)
    if not (has_outlines or boxes == "fill" or (has_lines and config.strokes)):
        label_files = dict.fromkeys(entry.file for entry in entries)
        raise no_outlines(few(label_files), has_lines)
    table = class_table(tree, config) if config.class_list else table_of(names, entries[0].file)
    contents = Contents(table, drawn=True)
    located = [(entry, _find_images(tree, entry)) for entry in entries]
    missing = [entry.image_names[0] for entry, images in located if not images]
    if len(missing) == len(entries):
        raise InputError(f"{entries[0].file} labels {few(missing)}, and {tree.root} has none of them. Copy them there.")
    if missing:
        contents.warnings.append(f"Skipping {few(missing)}: they are listed, but the export has no such images.")
    label_file_of: dict[tuple[Path, ...], Path] = {}
    for entry, images in located:
        if not images:
            continue
        if images in label_file_of:
            raise InputError(f"{images[0]} is labelled twice, in {label_file_of[images]} and {entry.file}. Keep one.")
        label_file_of[images] = entry.file
        image = functools.partial(only_image, images, entry.image_names[0])
        sample = Outlined(tree.id_of(images[0]), [entry.file, *images], image, entry.shapes, boxes)
        split = entry.split or tree.split_of(entry.file) or tree.split_of(images[0].parent)
        contents.add(split, [sample])
    return contents


def _find_images(tree: Tree, entry: Listed) -> tuple[Path, ...]:
    """Returns the files for the first of the entry's image names that has any."""
    for name in entry.image_names:
        if images := tree.images_named(name, entry.file, beside_first=True):
            return tuple(images)
    return ()
