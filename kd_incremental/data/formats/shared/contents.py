"""What a layout finds in an export: its class list and samples, before `--void` and `--background` apply."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from kd_incremental.core.classes import VOID, name_key, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.class_tables import ClassTable, read_table
from kd_incremental.data.samples import Sample

_LIST_NAMES = ("classes.txt", "class_dict.csv", "classes.csv", "_classes.csv", "labelmap.txt", "class_names.txt")
_LIST_NAMES_TOO = ("label_colors.txt", "labels.txt", "obj.names", "codes.txt")


class NoOutlinesError(InputError):
    """The labels are boxes at most."""


@dataclass
class Contents:
    table: ClassTable | None
    """None if the export does not name its classes."""
    splits: dict[str | None, list[Sample]] = field(default_factory=dict)
    """By train, val, test, or None for images that belong to none."""
    warnings: list[str] = field(default_factory=list)
    drawn: bool = False
    """Whether masks are drawn from shapes. Their classes go by name, and they get a background."""
    listed: bool = False
    """Whether lists of names have given the splits already."""
    notes: list[str] = field(default_factory=list)
    expected: set[Path] = field(default_factory=set)
    """Pictures that belong to the layout though no sample needs them."""
    rivals: str = ""
    """A question about several folders of masks for one of images. It is dropped if those turn out to be classes."""

    def add(self, split: str | None, samples: Iterable[Sample]) -> None:
        self.splits.setdefault(split, []).extend(samples)


def class_table(tree: Tree, config: DataConfig) -> ClassTable | None:
    """The class list that `--class_list` names, or else the one that the export brings."""
    if config.class_list:
        return read_table(Path(config.class_list))
    files = [path for name in (*_LIST_NAMES, *_LIST_NAMES_TOO) for path in tree.named(name) if path.is_file()]
    files += [path for path in tree.files(".csv") if "class" in path.stem.lower() and "dict" in path.stem.lower()]
    return read_table(files[0]) if files else None


def no_outlines(place: object) -> NoOutlinesError:
    return NoOutlinesError(f"{place}: there are no outlines. If there are boxes, --boxes=fill takes them as outlines.")


def table_of(names: Iterable[str], file: Path) -> ClassTable:
    """A class list with each name once, in its first spelling."""
    distinct: dict[str, str] = {}
    for name in names:
        if not name.strip():
            raise InputError(f"{file} has a class without a name.")
        distinct.setdefault(name_key(name), " ".join(name.split()))
    if len(distinct) >= VOID:
        raise InputError(f"{file} has {len(distinct)} classes, and masks have room for {VOID} with the background.")
    return ClassTable(numbered(distinct.values()), False, file)
