"""CVAT's "Segmentation mask 1.1": VOC's tree, with the masks' colours in `labelmap.txt`."""

from kd_incremental.core.errors import few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats import voc_tree
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.tree import Tree

TITLE = "CVAT's segmentation masks"


def fits(tree: Tree) -> bool:
    return bool(tree.named("labelmap.txt")) and voc_tree.fits(tree)


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns what `voc_tree` reads, without the frames that have no mask."""
    contents = voc_tree.read(tree, config)
    # CVAT lists every frame, and writes no mask for one with nothing drawn on it.
    unlabelled = [pair.id for pair in contents.pairs() if pair.images and not pair.masks]
    if unlabelled:
        for split, samples in contents.splits.items():
            contents.splits[split] = [sample for sample in samples if sample.id not in unlabelled]
        contents.warnings.append(
            f"Skipping {few(unlabelled)}: nothing is drawn on them, so they may not be labelled yet."
        )
    return contents
