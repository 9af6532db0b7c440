"""`X.png` as the mask of `X.jpg` beside it."""

from pathlib import Path

from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.looks import look_like_masks
from kd_incremental.data.formats.shared.pairing import count_complete, drop_unlabelled, pair_files
from kd_incremental.data.formats.shared.tree import JPEG_SUFFIXES, Tree
from kd_incremental.data.samples import Pair

TITLE = "masks with the names of the JPEG files beside them"


def _pairs(tree: Tree, folder: Path, prefix: str = "") -> list[Pair]:
    """Returns a folder's JPEG files paired with its other images, if most pair up and those look like masks."""
    photos = [path for path in tree.images_in(folder) if path.suffix.lower() in JPEG_SUFFIXES]
    masks = sorted({*tree.images_in(folder)} - {*photos})
    if not photos or not masks:
        return []
    pairs = pair_files(photos, masks, (folder, folder), prefix)
    mostly_paired = 2 * count_complete(pairs) > len(photos)
    return pairs if mostly_paired and look_like_masks(masks) else []


def fits(tree: Tree) -> bool:
    return any(_pairs(tree, folder) for folder in tree.image_folders)


def read(tree: Tree, config: DataConfig) -> Contents:
    contents = Contents(class_table(tree, config))
    several_folders = len(tree.image_folders) > 1
    for folder in tree.image_folders:
        pairs = _pairs(tree, folder, tree.id_prefix(folder) if several_folders else "")
        contents.add(tree.split_of(folder), drop_unlabelled(pairs, contents.warnings))
    return contents
