"""Splits that text files give, such as `train.txt` and `val.txt`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from kd_incremental.core.errors import few
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.tree import Tree, common_prefix_length, split_in, without_split
from kd_incremental.data.io.lists import read_paths
from kd_incremental.data.samples import Sample

# What the name of a list may hold besides its split, as in `val_list.txt`.
_LIST_NAME_WORDS = ("", "list", "set", "ids", "files", "images", "split", "autosplit")


class Finder:
    """Finds the samples that a line of a list means."""

    def __init__(self, samples: Iterable[Sample]) -> None:
        self._by_stem: dict[str, list[Sample]] = {}
        for sample in samples:
            self._by_stem.setdefault(sample.id.rpartition("/")[2], []).append(sample)

    def find(self, parts: Sequence[str]) -> list[Sample]:
        """Returns the samples that a line names, given as `read_paths` gives it: its folders, and then its id.

        Numbers may follow the id. The folders count only to tell apart samples of the same stem.
        """
        *folders, stem = parts
        first_word = stem.partition(" ")[0]
        candidates = self._by_stem.get(stem) or self._by_stem.get(first_word, [])

        def matching_folders(sample: Sample) -> int:
            *sample_folders, _ = sample.id.split("/")
            return common_prefix_length(reversed(folders), reversed(sample_folders))

        best = max(map(matching_folders, candidates), default=0)
        return [sample for sample in candidates if matching_folders(sample) == best]


def split_by_lists(tree: Tree, contents: Contents) -> None:
    """Moves the training samples that lists such as `val.txt` and `test.txt` name to those splits.

    It does nothing if there is a validation split already.
    """
    if contents.splits_are_final or contents.splits.get("val"):
        return
    samples = [*contents.splits.get("train", ()), *contents.splits.get(None, ())]
    ids_by_file = _read_lists(tree, Finder(samples))
    ids_by_split = {split_in(file.stem): ids for file, ids in ids_by_file.items()}
    new_splits = dict.fromkeys(ids_by_split.get("test", ()), "test") | dict.fromkeys(ids_by_split.get("val", ()), "val")
    several_lists_for_a_split = len(ids_by_split) < len(ids_by_file)
    nothing_left_to_train = new_splits and all(sample.id in new_splits for sample in samples)
    if several_lists_for_a_split or nothing_left_to_train:
        contents.warnings.append(
            f"Not using {few(ids_by_file)}: they give several splits, or leave nothing to train on."
        )
        return
    contents.splits |= {"train": [], None: []}
    for sample in samples:
        contents.add(new_splits.get(sample.id, "train"), [sample])


def _read_lists(tree: Tree, finder: Finder) -> dict[Path, set[str]]:
    """Returns the sample ids in each text file that is named as a list for val or test, and that names any sample."""
    ids_by_file = {}
    for file in tree.files(".txt"):
        if split_in(file.stem) in ("val", "test") and without_split(file.stem) in _LIST_NAME_WORDS:
            ids = {sample.id for parts in read_paths(file) for sample in finder.find(parts)}
            if ids:
                ids_by_file[file] = ids
    return ids_by_file
