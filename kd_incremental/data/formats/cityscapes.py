"""Cityscapes as people unpack it: `leftImg8bit/SPLIT/CITY/` and `gtFine/SPLIT/CITY/`, on its 19 training classes."""

from pathlib import Path

from kd_incremental.core.classes import VOID_COLOR, Class
from kd_incremental.data.config import DataConfig
from kd_incremental.data.datasets.cityscapes import CLASSES, LABELS, LAST_LABEL_ID
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.pairing import labelled
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.samples import Pair

TITLE = "Cityscapes' layout"
_PHOTOS = "_leftimg8bit"
_IDS = "_gtfine_labelids"
_TRAIN_IDS = "_gtfine_labeltrainids"


def _named(tree: Tree, ending: str) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for path in tree.files(".png", ".jpg"):
        if path.stem.lower().endswith(ending):
            found.setdefault(path.stem[: -len(ending)], []).append(path)
    return found


def fits(tree: Tree) -> bool:
    return bool(_named(tree, _PHOTOS) and (_named(tree, _IDS) or _named(tree, _TRAIN_IDS)))


def read(tree: Tree, config: DataConfig) -> Contents:
    photos = _named(tree, _PHOTOS)
    masks = _named(tree, _IDS)
    table = ClassTable(CLASSES, False, tree.root)
    if masks:
        classes = (*(Class(*label) for label in LABELS), Class("void", 0, VOID_COLOR))
        others = set(range(LAST_LABEL_ID + 1)) - {item.id for item in classes}
        table = ClassTable(classes, False, tree.root, tuple((value, "void") for value in sorted(others)))
    masks = masks or _named(tree, _TRAIN_IDS)
    contents = Contents(class_table(tree, config) if config.class_list else table, listed=True)
    contents.expected = {path for path in tree.files(".png") if "_gtfine_" in path.name.lower()}
    pairs = [Pair(name, photos.get(name, ()), masks.get(name, ()), (tree.root,) * 2) for name in sorted(photos | masks)]
    for pair in labelled(pairs, contents.warnings):
        split = tree.split_of(pair.files[0].parent)
        if split == "test":
            contents.expected |= {*pair.files}
        else:
            contents.add(split, [pair])
    if len(photos) > sum(map(len, contents.splits.values())):
        contents.notes.append("The test split is not used, since Cityscapes withholds its labels.")
    return contents
