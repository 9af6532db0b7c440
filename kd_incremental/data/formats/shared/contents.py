"""What a layout finds in an export: its class list and samples, before `--void` and `--background` apply."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from kd_incremental.core.classes import VOID, name_key, numbered
from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.class_tables import ClassTable, read_table
from kd_incremental.data.samples import Pair, Sample

# In order of preference.
_CLASS_LIST_NAMES = (
    "classes.txt",
    "class_dict.csv",
    "classes.csv",
    "_classes.csv",
    "labelmap.txt",
    "class_names.txt",
    "label_colors.txt",
    "labels.txt",
    "obj.names",
    "codes.txt",
)


class NoOutlinesError(InputError):
    """An export has no outlines, only boxes or nothing. Another layout may still find masks in it."""


@dataclass
class _Tally:
    """The names and the folders that one warning is about."""

    names: list[str] = field(default_factory=list)
    folders: list[Path] = field(default_factory=list)


@dataclass
class Contents:
    """The classes and samples that a layout's `read` has found, with what the user should be told about them."""

    table: ClassTable | None
    """None if the export does not name its classes."""
    splits: dict[str | None, list[Sample]] = field(default_factory=dict)
    """The samples of train, val and test, and under None those that belong to no split."""
    warnings: list[str] = field(default_factory=list)
    drawn: bool = False
    """Whether masks are drawn from shapes or from a file for each class. Classes then go by name, with a background."""
    splits_are_final: bool = False
    """Whether the layout has settled the splits, so that lists such as `val.txt` are not looked for."""
    notes: list[str] = field(default_factory=list)
    expected: set[Path] = field(default_factory=set)
    """Pictures that no sample uses, but that need no warning."""
    ambiguity: str = ""
    """The error to raise about several folders of masks for one of images, unless those turn out to be classes."""
    reported: set[Path] = field(default_factory=set)
    """Pictures that no sample uses, and that a warning has counted."""
    _tallies: dict[str, _Tally] = field(default_factory=dict)

    def tally(self, message: str, folder: Path, names: Iterable[str] = ()) -> None:
        """Notes a warning that may hold for many folders, and is given once. It has `{folders}`, `{names}` or both."""
        tally = self._tallies.setdefault(message, _Tally())
        tally.folders.append(folder)
        tally.names.extend(names)

    def tallied_warnings(self) -> list[str]:
        """Returns each warning that `tally` has noted, with its first few names and folders and a count of the rest."""
        return [
            message.format(names=few(tally.names), folders=few(dict.fromkeys(tally.folders)))
            for message, tally in self._tallies.items()
        ]

    def add(self, split: str | None, samples: Iterable[Sample]) -> None:
        self.splits.setdefault(split, []).extend(samples)

    def files(self) -> set[Path]:
        """Returns the files that the samples of all splits are read from."""
        return {path for samples in self.splits.values() for sample in samples for path in sample.files}

    def pairs(self) -> list[Pair]:
        """Returns the samples of all splits that are pairs of image and mask files."""
        return [sample for samples in self.splits.values() for sample in samples if isinstance(sample, Pair)]

    def change_pairs(self, change: Callable[[Pair], Pair]) -> None:
        """Replaces each pair by what `change` returns for it."""
        for split, samples in self.splits.items():
            self.splits[split] = [change(sample) if isinstance(sample, Pair) else sample for sample in samples]


def class_table(tree: Tree, config: DataConfig) -> ClassTable | None:
    """Returns the class list that `--class_list` names, or else the one that the export brings, or else None."""
    if config.class_list:
        return read_table(Path(config.class_list))
    files = class_list_files(tree)
    return read_table(files[0]) if files else None


def class_list_files(tree: Tree) -> list[Path]:
    """Returns the files that are named as class lists, the likeliest first."""
    files = [path for name in _CLASS_LIST_NAMES for path in tree.named(name) if path.is_file()]
    return files + [path for path in tree.files(".csv") if "class" in path.stem.lower() and "dict" in path.stem.lower()]


def no_outlines(location: object, has_lines: bool = False) -> NoOutlinesError:
    """Returns the error for an export without outlines. `location` names its files or its folder."""
    if has_lines:
        advice = "There are open lines, which --strokes draws. It takes what was not drawn as unknown."
    else:
        advice = "If there are boxes, --boxes=fill takes them as outlines."
    return NoOutlinesError(f"{location}: there are no outlines. {advice}")


def table_of(names: Iterable[str], file: Path) -> ClassTable:
    """Returns a class list with each name once, in its first spelling, and with the values 0, 1, ..."""
    distinct: dict[str, str] = {}
    for name in names:
        if not name.strip():
            raise InputError(f"{file} has a class without a name.")
        distinct.setdefault(name_key(name), " ".join(name.split()))
    if len(distinct) >= VOID:
        raise InputError(f"{file} has {len(distinct)} classes, and masks have room for {VOID} with the background.")
    return ClassTable(numbered(distinct.values()), file=file)
