"""CVAT's "Segmentation mask 1.1": VOC's tree, with the masks' colours in `labelmap.txt`."""

from kd_incremental.reading.layouts import voc_tree
from kd_incremental.reading.layouts.tree import Tree

TITLE = "CVAT's segmentation masks"


def fits(tree: Tree) -> bool:
    return bool(tree.named("labelmap.txt")) and voc_tree.fits(tree)


read = voc_tree.read
