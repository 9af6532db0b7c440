"""Splits that text files give, such as `train.txt` and `val.txt`."""

from collections.abc import Iterable, Sequence

from kd_incremental.core.errors import few
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.tree import Tree, shared_start, split_in, without_split
from kd_incremental.data.io.lists import read_paths
from kd_incremental.data.samples import Sample

_BESIDE_THE_SPLIT = ("", "list", "set", "ids", "files", "images", "split", "autosplit")


class Finder:
    """Finds the samples that a line of a list means."""

    def __init__(self, samples: Iterable[Sample]) -> None:
        self._by_stem: dict[str, list[Sample]] = {}
        for sample in samples:
            self._by_stem.setdefault(sample.id.rpartition("/")[2], []).append(sample)

    def find(self, parts: Sequence[str]) -> list[Sample]:
        """The samples that a line names. Numbers may follow the id, and folders count only to tell namesakes apart."""
        found = self._by_stem.get(parts[-1]) or self._by_stem.get(parts[-1].partition(" ")[0], [])
        tails = [shared_start(parts[-2::-1], sample.id.split("/")[-2::-1]) for sample in found]
        best = max(tails, default=0)
        return [sample for sample, tail in zip(found, tails, strict=True) if tail == best]


def split_by_lists(tree: Tree, contents: Contents) -> None:
    """Where no folder is for validation, moves the images that lists name for it, or for testing, out of training."""
    if contents.listed or contents.splits.get("val"):
        return
    samples = [*contents.splits.get("train", ()), *contents.splits.get(None, ())]
    finder = Finder(samples)
    named = {
        file: ids
        for file in tree.files(".txt")
        if split_in(file.stem) in ("val", "test") and without_split(file.stem) in _BESIDE_THE_SPLIT
        if (ids := {sample.id for parts in read_paths(file) for sample in finder.find(parts)})
    }
    lists = {split_in(file.stem): ids for file, ids in named.items()}
    moved = {name: split for split in ("test", "val") for name in lists.get(split, ())}
    if len(lists) < len(named) or (moved and all(sample.id in moved for sample in samples)):
        contents.warnings.append(f"Not using {few(named)}: they give several splits, or leave nothing to train on.")
        return
    contents.splits |= {"train": [], None: []}
    for sample in samples:
        contents.add(moved.get(sample.id, "train"), [sample])
