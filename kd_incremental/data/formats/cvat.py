"""CVAT's "Segmentation mask 1.1": VOC's tree, with the masks' colours in `labelmap.txt`."""

from kd_incremental.core.errors import few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats import voc_tree
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.samples import Pair

TITLE = "CVAT's segmentation masks"


def fits(tree: Tree) -> bool:
    return bool(tree.named("labelmap.txt")) and voc_tree.fits(tree)


def read(tree: Tree, config: DataConfig) -> Contents:
    contents = voc_tree.read(tree, config)
    # CVAT lists every frame, and writes no mask for one with nothing drawn on it.
    bare = [
        s.id
        for samples in contents.splits.values()
        for s in samples
        if isinstance(s, Pair) and s.images and not s.masks
    ]
    if bare:
        contents.splits = {
            split: [s for s in samples if s.id not in bare] for split, samples in contents.splits.items()
        }
        contents.warnings.append(f"Skipping {few(bare)}: nothing is drawn on them, so they may not be labelled yet.")
    return contents
