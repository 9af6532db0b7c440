"""Roboflow's "png-mask-semantic": `X_mask.png` beside `X.jpg`, and a `_classes.csv` in each split."""

import dataclasses
import re
from pathlib import Path

from kd_incremental.core.classes import extend, name_key
from kd_incremental.reading.class_tables import ClassTable, read_table
from kd_incremental.reading.layouts.export import Export, class_table
from kd_incremental.reading.layouts.pairing import pair_files
from kd_incremental.reading.layouts.tree import Tree
from kd_incremental.settings.config import DataConfig

TITLE = "masks beside their images, as Roboflow writes them"


def _is_mask(path: Path) -> bool:
    return bool(re.search(r"[_.-](mask|label|gt|seg)$", path.stem, re.IGNORECASE))


def _folders(tree: Tree) -> list[Path]:
    return [folder for folder in tree.image_folders if len({*map(_is_mask, tree.images_in(folder))}) == 2]


def fits(tree: Tree) -> bool:
    return bool(_folders(tree))


def read(tree: Tree, config: DataConfig) -> Export:
    own = {file.parent: read_table(file) for file in tree.named("_classes.csv") if not config.class_list}
    export = Export(_merged(list(own.values())) if own else class_table(tree, config))
    splits = [*map(tree.split_of, _folders(tree))]
    for folder, split in zip(_folders(tree), splits, strict=True):
        images, masks = ([p for p in tree.images_in(folder) if _is_mask(p) == wanted] for wanted in (False, True))
        names = tuple((item.id, item.name) for item in own[folder].classes) if folder in own else ()
        pairs = pair_files(
            images, masks, (folder, folder), "/".join([*tree.parts(folder), ""]) * (splits.count(split) > 1)
        )
        export.add(split, (dataclasses.replace(pair, names=names) for pair in pairs))
    return export


def _merged(tables: list[ClassTable]) -> ClassTable:
    """The splits' lists may differ, so the classes go by name."""
    first = max(tables, key=lambda table: len(table.classes))
    classes = first.classes
    for table in tables:
        known = {name_key(item.name) for item in classes}
        classes = extend(classes, [item for item in table.classes if name_key(item.name) not in known])
    return first._replace(classes=classes)
