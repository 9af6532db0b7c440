"""Our own layout: `classes.txt` and `{train,val}/{images,masks}/`."""

from kd_incremental.reading.class_tables import ClassTable
from kd_incremental.reading.images import IMAGE_SUFFIXES, entries, skipped_in
from kd_incremental.reading.layouts.export import Export, class_table
from kd_incremental.reading.layouts.pairing import pair_files
from kd_incremental.reading.layouts.tree import Tree
from kd_incremental.reading.lists import read_classes
from kd_incremental.reading.stored_pixels import MASK_SUFFIXES
from kd_incremental.settings.config import DataConfig

TITLE = "folders of images and masks"
_KINDS = {"images": IMAGE_SUFFIXES, "masks": MASK_SUFFIXES}


def fits(tree: Tree) -> bool:
    """With a `valid/` or `test/` in place of `val/`, `two_folders` takes it."""
    has = {name: (tree.root / name / "masks").is_dir() for name in ("train", "val", "valid", "validation", "test")}
    return (tree.root / "classes.txt").exists() and (has["val"] or (has["train"] and sum(has.values()) == 1))


def read(tree: Tree, config: DataConfig) -> Export:
    own = tree.root / "classes.txt"
    export = Export(class_table(tree, config) if config.class_list else ClassTable(*read_classes(own), own))
    for split in ("train", "val"):
        folders = tree.root / split / "images", tree.root / split / "masks"
        images, masks = ([p for p in entries(folder) if p.suffix.lower() in _KINDS[folder.name]] for folder in folders)
        export.add(split, pair_files(images, masks, folders))
        export.warnings += [warning for folder in folders for warning in skipped_in(folder, _KINDS[folder.name])]
    return export
