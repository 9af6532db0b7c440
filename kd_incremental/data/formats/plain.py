"""Our own layout: `classes.txt` and `{train,val}/{images,masks}/`."""

from pathlib import Path

from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.pairing import pair_files
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.images import IMAGE_SUFFIXES, entries, skipped_in
from kd_incremental.data.io.lists import read_classes
from kd_incremental.data.io.stored_pixels import MASK_SUFFIXES

TITLE = "folders of images and masks"
_KINDS = {"images": IMAGE_SUFFIXES, "masks": MASK_SUFFIXES}


def fits(tree: Tree) -> bool:
    """Whether the data has this layout. If the images are in a folder of another name, `two_folders` reads it."""
    splits = [tree.root / split for split in ("train", "val") if (tree.root / split / "masks").is_dir()]
    return (tree.root / "classes.txt").exists() and any(
        (split / "images").is_dir() or sum(path.is_dir() for path in entries(split)) == 1 for split in splits
    )


def _suffixes(folder: Path) -> tuple[str, ...]:
    """A GIF or PPM among files of other kinds is a stray."""
    others = tuple(suffix for suffix in _KINDS[folder.name] if suffix not in (".gif", ".ppm", ".pgm"))
    return others if any(path.suffix.lower() in others for path in entries(folder)) else _KINDS[folder.name]


def _splits(tree: Tree) -> dict[str, Path]:
    """The folder of each split. Other names for validation count only where there is no `val/`."""
    own = {split: tree.root / split for split in ("train", "val")}
    if (own["val"] / "masks").is_dir():
        return own
    others = [path for path in reversed(entries(tree.root)) if (path / "masks").is_dir()]
    return own | {split: path for path in others if (split := tree.split_of(path)) and split != "train"}


def read(tree: Tree, config: DataConfig) -> Contents:
    own = tree.root / "classes.txt"
    contents = Contents(class_table(tree, config) if config.class_list else ClassTable(*read_classes(own), own))
    for split, path in _splits(tree).items():
        folders = path / "images", path / "masks"
        images, masks = ([p for p in entries(folder) if p.suffix.lower() in _suffixes(folder)] for folder in folders)
        contents.add(split, pair_files(images, masks, folders))
        contents.warnings += [warning for folder in folders for warning in skipped_in(folder, _suffixes(folder))]
    return contents
