"""Choosing between layouts that fit one folder and would read different labels."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kd_incremental.core.errors import few
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.tree import Tree, words_of
from kd_incremental.data.samples import Pair, Sample

# The names of folders that hold what a program made from the data.
_COPIES = re.compile(r"(?<![a-z])(augs?|augment[a-z]*|previews?)(?![a-z])")
# The layouts that go by loose habits of naming, and so may fit a small part of the data by chance.
_LOOSE_LAYOUTS = ("roboflow", "two_folders", "same_name")


class Found(NamedTuple):
    """What one layout has read."""

    layout: str
    title: str
    contents: Contents

    def labelled(self) -> list[Sample]:
        """Returns the samples of all splits, without the pairs that lack their image or their mask."""
        samples = [sample for samples in self.contents.splits.values() for sample in samples]
        return [sample for sample in samples if not isinstance(sample, Pair) or (sample.images and sample.masks)]


def _label_file(sample: Sample) -> Path:
    """Returns a labelled sample's first mask, or the file with its shapes."""
    return sample.masks[0] if isinstance(sample, Pair) else sample.files[0]


def _label_place(sample: Sample) -> Path:
    """Returns the folder of a labelled sample's mask, or the file with its shapes."""
    return _label_file(sample).parent if isinstance(sample, Pair) else _label_file(sample)


def reads_other_labels(found: Found, other: Found) -> bool:
    """Returns whether `other` has labels that `found` neither reads nor leaves out on purpose."""
    places = {_label_place(sample) for sample in found.labelled()}
    known = found.contents.files() | found.contents.expected
    return any(_label_place(sample) not in places and _label_file(sample) not in known for sample in other.labelled())


def choose(tree: Tree, rivals: Sequence[Found]) -> Found:
    """Returns the reading to use, of several in the order of their layouts.

    One that has only augmented copies gives way. Then the first wins, or among loose layouts the one with most images.
    """

    def has_only_copies(found: Found) -> bool:
        return 0 < len(_copies_in(tree, found)) == len(found.labelled())

    candidates = [found for found in rivals if not has_only_copies(found)] or rivals
    first = candidates[0]
    is_roboflows_own = first.layout == "roboflow" and bool(tree.named("_classes.csv"))
    if first.layout not in _LOOSE_LAYOUTS or is_roboflows_own:
        return first
    return max(candidates, key=lambda found: len(found.labelled()))


def _copies_in(tree: Tree, found: Found) -> list[Sample]:
    """Returns the labelled samples whose labels lie under a folder with a name such as `aug` or `previews`."""
    folders = {_label_file(sample).parent for sample in found.labelled()}
    of_copies = {folder for folder in folders if _COPIES.search(words_of("/".join(tree.parts(folder))))}
    return [sample for sample in found.labelled() if _label_file(sample).parent in of_copies]


def what_it_reads(tree: Tree, found: Found) -> str:
    """Returns words such as "--layout=yolo reads 12 images, with labels in labels/train/"."""
    samples = found.labelled()
    files = {_label_file(sample) for sample in samples}
    if len(files) == 1 and not isinstance(samples[0], Pair):
        places = {"/".join(tree.parts(*files))}
    else:
        places = {tree.id_prefix(file.parent) or "./" for file in files}
    return f"--layout={found.layout} reads {len(samples)} images, with labels in {few(sorted(places))}"


def choice_warning(tree: Tree, chosen: Found, rivals: Sequence[Found]) -> str:
    """Returns the warning that several layouts fit, with what each reads and which is used."""
    others = "; ".join(what_it_reads(tree, found) for found in rivals if found is not chosen)
    count = "Two" if len(rivals) == 2 else str(len(rivals))
    return f"{count} layouts fit. {what_it_reads(tree, chosen)}, and is used; {others}. Name one with --layout."


def copies_warnings(tree: Tree, found: Found) -> list[str]:
    """Returns a warning if augmented copies are read beside their originals, and no split keeps them from scoring."""
    copies = _copies_in(tree, found)
    has_scored_split = found.contents.splits.get("val") or found.contents.splits.get("test")
    if has_scored_split or not 0 < len(copies) < len(found.labelled()):
        return []
    folders = sorted({tree.id_prefix(_label_file(sample).parent) for sample in copies})
    return [
        f"By their folders' names, {len(copies)} images are augmented copies ({few(folders)}). A photo may be scored "
        "on while its copy is trained on, which flatters the scores. Move the copies out, or make a val/ folder."
    ]
