"""Cityscapes as people unpack it: `leftImg8bit/SPLIT/CITY/` and `gtFine/SPLIT/CITY/`, on its 19 training classes."""

from pathlib import Path

from kd_incremental.core.classes import VOID_COLOR, Class
from kd_incremental.data.config import DataConfig
from kd_incremental.data.datasets.cityscapes import CLASSES, LABELS, LAST_LABEL_ID
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.pairing import drop_unlabelled
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.samples import Pair

TITLE = "Cityscapes' layout"
_PHOTO_ENDING = "_leftimg8bit"
_LABEL_IDS_ENDING = "_gtfine_labelids"
_TRAIN_IDS_ENDING = "_gtfine_labeltrainids"


def _files_ending_in(tree: Tree, ending: str) -> dict[str, list[Path]]:
    """Returns the images whose stems have a lower-case ending, grouped by what comes before it."""
    by_id: dict[str, list[Path]] = {}
    for path in tree.files(".png", ".jpg"):
        if path.stem.lower().endswith(ending):
            by_id.setdefault(path.stem[: -len(ending)], []).append(path)
    return by_id


def fits(tree: Tree) -> bool:
    """Returns whether there are photos and masks with Cityscapes' endings."""
    if not _files_ending_in(tree, _PHOTO_ENDING):
        return False
    return bool(_files_ending_in(tree, _LABEL_IDS_ENDING) or _files_ending_in(tree, _TRAIN_IDS_ENDING))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns the pairs outside the test split, with the masks of label ids or else those of training ids."""
    photos = _files_ending_in(tree, _PHOTO_ENDING)
    masks = _files_ending_in(tree, _LABEL_IDS_ENDING)
    if masks:
        table = _table_of_label_ids(tree.root)
    else:
        masks = _files_ending_in(tree, _TRAIN_IDS_ENDING)
        table = ClassTable(CLASSES, file=tree.root)
    contents = Contents(class_table(tree, config) if config.class_list else table, splits_are_final=True)
    contents.expected = {path for path in tree.files(".png") if "_gtfine_" in path.name.lower()}
    pairs = [
        Pair(image_id, photos.get(image_id, ()), masks.get(image_id, ()), (tree.root, tree.root))
        for image_id in sorted(photos | masks)
    ]

    def split_of(pair: Pair) -> str | None:
        return tree.split_of(pair.files[0].parent)

    for pair in drop_unlabelled([pair for pair in pairs if split_of(pair) != "test"], contents):
        contents.add(split_of(pair), [pair])
    test_files = [path for pair in pairs if split_of(pair) == "test" for path in pair.files]
    if test_files:
        contents.expected.update(test_files)
        contents.notes.append("The test split is not used, since Cityscapes withholds its labels.")
    return contents


def _table_of_label_ids(root: Path) -> ClassTable:
    """Returns the 19 training classes under their label ids, and a class `void` for all other label ids."""
    classes = (*(Class(*label) for label in LABELS), Class("void", 0, VOID_COLOR))
    other_ids = set(range(LAST_LABEL_ID + 1)) - {item.id for item in classes}
    return ClassTable(classes, file=root, repeats=tuple((value, "void") for value in sorted(other_ids)))
