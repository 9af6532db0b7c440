"""Roboflow's "png-mask-semantic": `X_mask.png` beside `X.jpg`, and a `_classes.csv` in each split."""

import dataclasses
import re
from pathlib import Path

from kd_incremental.core.classes import extend, name_key
from kd_incremental.core.errors import few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.pairing import count_whole, labelled, pair_files
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.formats.two_folders import mask_folders
from kd_incremental.data.io.class_tables import ClassTable, read_table
from kd_incremental.data.samples import Pair

TITLE = "masks beside their images, as Roboflow writes them"
_MASK_NAME = re.compile(
    r"[_.-](masks?|labels?|gt|seg|segmentation|anno(?:tation)?s?)([ _-]?\(?\d{1,2}\)?)?$|^(mask|label|gt|seg)[_.-]",
    re.IGNORECASE,
)


def _is_mask(path: Path) -> bool:
    """Whether a file is named as a mask. The name of a photo that Roboflow exported may itself begin with `mask_`."""
    found = _MASK_NAME.search(path.stem.rpartition(".rf.")[2])
    if found and found[2]:  # `face_mask_1.jpg` is a photo, unless it follows a `face_mask` or a `face`.
        firsts = path.stem.removesuffix(found[2]), path.stem.removesuffix(found[0])
        return any(path.with_name(stem + suffix).exists() for stem in firsts for suffix in (path.suffix, ".jpg"))
    return bool(found)


def _pairs(tree: Tree, folder: Path, prefix: str = "") -> list[Pair]:
    images, masks = ([p for p in tree.images_in(folder) if _is_mask(p) == wanted] for wanted in (False, True))
    return pair_files(images, masks, (folder, folder), prefix)


def _folders(tree: Tree) -> list[Path]:
    """The folders with masks beside their images. If masks have their own folders, a few such names do not count."""
    apart = mask_folders(tree)
    listed = {file.parent for file in tree.named("_classes.csv")}

    def holds_both(folder: Path) -> bool:
        if len({*map(_is_mask, tree.images_in(folder))}) < 2:
            return False
        pairs = _pairs(tree, folder)
        return folder in listed or not apart or (folder not in apart and 2 * count_whole(pairs) > len(pairs))

    return [*filter(holds_both, tree.image_folders)]


def fits(tree: Tree) -> bool:
    return bool(_folders(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    own = {file.parent: read_table(file) for file in tree.named("_classes.csv") if not config.class_list}
    contents = Contents(_merged(list(own.values())) if own else class_table(tree, config))
    folders = _folders(tree)
    splits = [*map(tree.split_of, folders)]
    for folder, split in zip(folders, splits, strict=True):
        table = own.get(folder, ClassTable(()))
        names = (*((item.id, item.name) for item in table.classes), *table.repeats)
        pairs = _pairs(tree, folder, tree.id_prefix(folder) if splits.count(split) > 1 else "")
        contents.add(split, (dataclasses.replace(pair, names=names) for pair in labelled(pairs, contents.warnings)))
    if unused := [folder for folder in tree.image_folders if folder not in folders]:
        contents.warnings.append(f"Skipping {few(unused)}: there are no masks beside those images.")
    return contents


def _merged(tables: list[ClassTable]) -> ClassTable:
    """One class list from those of the splits. They may differ, so classes are matched by name."""
    first = max(tables, key=lambda table: len(table.classes))
    classes = first.classes
    for table in tables:
        known = {name_key(item.name) for item in classes}
        classes = extend(classes, [item for item in table.classes if name_key(item.name) not in known])
    return first._replace(classes=classes)
