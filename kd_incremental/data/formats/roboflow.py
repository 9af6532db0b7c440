"""Roboflow's "png-mask-semantic": `X_mask.png` beside `X.jpg`, and a `_classes.csv` in each split."""

import dataclasses
import re
from pathlib import Path

from kd_incremental.core.classes import extend, name_key
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.looks import look_like_masks
from kd_incremental.data.formats.shared.pairing import (
    count_complete,
    count_mask_words,
    drop_unlabelled,
    pair_files,
    without_role,
)
from kd_incremental.data.formats.shared.tree import Tree, stem_of
from kd_incremental.data.formats.two_folders import mask_folders
from kd_incremental.data.io.class_tables import ClassTable, read_table
from kd_incremental.data.samples import Pair

TITLE = "masks beside their images, as Roboflow writes them"
_MASK_NAME = re.compile(
    r"[_.-](masks?|labels?|gt|seg|segmentation|anno(?:tation)?s?)(?P<number>[ _-]?\(?\d{1,2}\)?)?$"
    r"|^(mask|label|gt|seg)[_.-]",
    re.IGNORECASE,
)


def _is_mask(path: Path) -> bool:
    """Returns whether a file is named as a mask, like `X_mask`, `X_mask_1` or `mask_X`."""
    # Before `.rf.` stands the photo's original name, which may itself begin with `mask_`.
    _, _, name = path.stem.rpartition(".rf.")
    match = _MASK_NAME.search(name)
    if not match:
        return False
    if not match["number"]:
        return True
    # `face_mask_1.jpg` is a photo, unless there is also a `face_mask` or a `face`.
    first_mask_stem = path.stem.removesuffix(match["number"])
    photo_stem = path.stem.removesuffix(match[0])
    names = [stem + suffix for stem in (first_mask_stem, photo_stem) for suffix in (path.suffix, ".jpg")]
    return any(path.with_name(name).exists() for name in names)


def _masks_in(tree: Tree, folder: Path) -> set[Path]:
    """Returns the files of a folder that are named as masks, by a word at either end or in the middle."""
    files = tree.images_in(folder)
    masks = {path for path in files if _is_mask(path)}
    # Photos of people with and without a face mask are named in the same way, so the files must look like masks too.
    candidates = _with_a_plainer_namesake([path for path in files if path not in masks])
    return masks | {*candidates} if look_like_masks(candidates) else masks


def _with_a_plainer_namesake(files: list[Path]) -> list[Path]:
    """Returns the files whose names are another's with a word such as `mask` put in, as `a_mask_1` is for `a_1`."""
    mask_words = {path: count_mask_words(stem_of(path)) for path in files}
    if len({*mask_words.values()}) < 2:
        return []
    keys = {path: without_role(stem_of(path)) for path in files}
    fewest: dict[str, int] = {}
    for path, count in mask_words.items():
        fewest[keys[path]] = min(count, fewest.get(keys[path], count))
    return [path for path in files if mask_words[path] > fewest[keys[path]]]


def _pairs(tree: Tree, folder: Path, prefix: str = "") -> list[Pair]:
    """Returns a folder's files that are named as masks, paired with its other images. Each id begins with `prefix`."""
    named_as_masks = _masks_in(tree, folder)
    images = [path for path in tree.images_in(folder) if path not in named_as_masks]
    masks = [path for path in tree.images_in(folder) if path in named_as_masks]
    return pair_files(images, masks, (folder, folder), prefix)


def _folders(tree: Tree) -> list[Path]:
    """Returns the folders with masks beside their images.

    Where the data also has folders that are named for masks, a few files that are named like masks do not count.
    """
    named_for_masks = mask_folders(tree)
    with_class_list = {file.parent for file in tree.named("_classes.csv")}

    def holds_both(folder: Path) -> bool:
        if not 0 < len(_masks_in(tree, folder)) < len(tree.images_in(folder)):
            return False
        if folder in with_class_list or not named_for_masks:
            return True
        pairs = _pairs(tree, folder)
        mostly_paired = 2 * count_complete(pairs) > len(pairs)
        return folder not in named_for_masks and mostly_paired

    return [folder for folder in tree.image_folders if holds_both(folder)]


def fits(tree: Tree) -> bool:
    return bool(_folders(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns the pairs of each folder, whose masks are read by that folder's own `_classes.csv` if it has one."""
    tables = {} if config.class_list else {file.parent: read_table(file) for file in tree.named("_classes.csv")}
    contents = Contents(_merged(list(tables.values())) if tables else class_table(tree, config))
    folders = _folders(tree)
    splits = [tree.split_of(folder) for folder in folders]
    for folder, split in zip(folders, splits, strict=True):
        table = tables.get(folder, ClassTable(()))
        value_names = tuple((item.id, item.name) for item in table.classes) + table.repeats
        prefix = tree.id_prefix(folder) if splits.count(split) > 1 else ""
        pairs = drop_unlabelled(_pairs(tree, folder, prefix), contents)
        contents.add(split, [dataclasses.replace(pair, names=value_names) for pair in pairs])
    for folder in tree.image_folders:
        if folder not in folders:
            contents.tally("Skipping {folders}: there are no masks beside those images.", folder)
            contents.reported.update(tree.images_in(folder))
    return contents


def _merged(tables: list[ClassTable]) -> ClassTable:
    """Returns the longest of the splits' class lists, extended by the names that only the others have."""
    longest = max(tables, key=lambda table: len(table.classes))
    classes = longest.classes
    for table in tables:
        known = {name_key(item.name) for item in classes}
        classes = extend(classes, [item for item in table.classes if name_key(item.name) not in known])
    return longest._replace(classes=classes)
