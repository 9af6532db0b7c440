"""mmsegmentation's `img_dir/` and `ann_dir/`, with or without a folder for each split."""

from pathlib import Path

from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.formats.two_folders import read_folders

TITLE = "mmsegmentation's layout"


def _folders_under(tree: Tree, name: str) -> list[Path]:
    """Returns the folders of images that have a lower-case `name` in their path."""
    return [folder for folder in tree.image_folders if name in map(str.lower, tree.parts(folder))]


def fits(tree: Tree) -> bool:
    return bool(_folders_under(tree, "img_dir") and _folders_under(tree, "ann_dir"))


def read(tree: Tree, config: DataConfig) -> Contents:
    return read_folders(tree, config, _folders_under(tree, "img_dir"), _folders_under(tree, "ann_dir"))
