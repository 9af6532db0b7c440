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
_SUFFIXES_BY_FOLDER = {"images": IMAGE_SUFFIXES, "masks": MASK_SUFFIXES}


def fits(tree: Tree) -> bool:
    """Returns whether there is a `classes.txt`, and `train/` or `val/` has `masks/` beside `images/` or alone.

    If the images are in a folder of another name, `two_folders` reads the data.
    """
    if not (tree.root / "classes.txt").exists():
        return False
    for split in (tree.root / "train", tree.root / "val"):
        if (split / "masks").is_dir():
            has_only_masks = sum(path.is_dir() for path in entries(split)) == 1
            if (split / "images").is_dir() or has_only_masks:
                return True
    return False


def _suffixes(folder: Path) -> tuple[str, ...]:
    """Returns the extensions to read in `images/` or `masks/`. A GIF, PPM or PGM among other kinds is a stray."""
    allowed = _SUFFIXES_BY_FOLDER[folder.name]
    usual = tuple(suffix for suffix in allowed if suffix not in (".gif", ".ppm", ".pgm"))
    return usual if any(path.suffix.lower() in usual for path in entries(folder)) else allowed


def _files_in(folder: Path) -> list[Path]:
    suffixes = _suffixes(folder)
    return [path for path in entries(folder) if path.suffix.lower() in suffixes]


def _split_folders(tree: Tree) -> dict[str, Path]:
    """Returns the folder of each split. Others, such as `valid/` or `test/`, count only without a `val/masks/`."""
    folders = {"train": tree.root / "train", "val": tree.root / "val"}
    if (folders["val"] / "masks").is_dir():
        return folders
    for path in reversed(entries(tree.root)):  # Of two for one split, the first by name wins.
        split = tree.split_of(path)
        if split and split != "train" and (path / "masks").is_dir():
            folders[split] = path
    return folders


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns the pairs of each split. An image without a mask stays, so that decoding reports it."""
    if config.class_list:
        contents = Contents(class_table(tree, config))
    else:
        class_list = tree.root / "classes.txt"
        classes, colored = read_classes(class_list)
        contents = Contents(ClassTable(classes, colored, class_list))
    for split, path in _split_folders(tree).items():
        image_folder = path / "images"
        mask_folder = path / "masks"
        contents.add(split, pair_files(_files_in(image_folder), _files_in(mask_folder), (image_folder, mask_folder)))
        for folder in (image_folder, mask_folder):
            contents.warnings += skipped_in(folder, _suffixes(folder))
    return contents
