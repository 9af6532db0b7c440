"""nnU-Net's raw data in two dimensions: `imagesTr/X_0000.png`, `labelsTr/X.png` and `dataset.json`."""

import re
from pathlib import Path
from typing import Any

from kd_incremental.core.classes import Class, voc_color
from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table, table_of
from kd_incremental.data.formats.shared.listed import expecting, text_of
from kd_incremental.data.formats.shared.pairing import drop_unlabelled
from kd_incremental.data.formats.shared.tree import Tree, stem_of
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.text import read_any_json
from kd_incremental.data.samples import Pair

TITLE = "nnU-Net's raw data"


def fits(tree: Tree) -> bool:
    """Returns whether a `dataset.json` lies beside a `labelsTr/` that holds images."""
    roots = {path.parent for path in tree.named("labelstr") if tree.images_in(path)}
    return any(path.parent in roots for path in tree.named("dataset.json"))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns the pairs of `imagesTr/` for training and those of `imagesTs/` as the test split."""
    files = tree.named("dataset.json")
    if len(files) > 1:
        raise InputError(f"{tree.root} holds several data sets, {few(file.parent for file in files)}. Name one.")
    description = files[0]
    root = description.parent
    contents = Contents(class_table(tree, config) if config.class_list else _table(description))
    subfolders = {path.name.lower(): path for path in tree.folders if path.parent == root}

    def subfolder(name: str) -> Path:
        return subfolders.get(name.lower(), root / name)

    for split, ending in (("train", "Tr"), ("test", "Ts")):
        image_folder = subfolder(f"images{ending}")
        pairs = _pairs(tree, image_folder, subfolder(f"labels{ending}"))
        contents.expected.update(tree.images_in(image_folder))  # `drop_unlabelled` names those that it skips.
        contents.add(split, drop_unlabelled(pairs, contents))
    return contents


def _pairs(tree: Tree, image_folder: Path, mask_folder: Path) -> list[Pair]:
    """Returns a pair for each case. An image's name is that of its case and a channel's number, such as `_0000`."""
    images: dict[str, list[Path]] = {}
    for path in tree.images_in(image_folder):
        images.setdefault(re.sub(r"_\d{4}$", "", stem_of(path)), []).append(path)
    masks: dict[str, list[Path]] = {}
    for path in tree.images_in(mask_folder):
        masks.setdefault(stem_of(path), []).append(path)
    for channels in images.values():
        if len(channels) > 1:
            raise InputError(f"{few(channels)} are channels of one image. Save each image as one grey or RGB file.")
    folders = (image_folder, mask_folder)
    return [Pair(case, images.get(case, []), masks.get(case, []), folders) for case in images | masks]


def _table(file: Path) -> ClassTable:
    """Returns the classes in the `labels` of a `dataset.json`, sorted by value."""
    with expecting(TITLE, file):
        labels = read_any_json(file, keep_spelling=True)["labels"]
        if any(isinstance(value, list) and len(value) > 1 for value in labels.values()):
            raise InputError(f"{file} has regions that overlap. Name each mask value in a --class_list.")
        name_of_value = dict(_value_and_name(labels.spelling[key], entry) for key, entry in labels.items())
        distinct_classes = table_of(name_of_value.values(), file).classes
        if len(distinct_classes) < len(labels) or not all(0 <= value < 2**16 for value in name_of_value):
            raise ValueError("its labels need distinct names and values")
    classes = tuple(Class(name, value, voc_color(value)) for value, name in sorted(name_of_value.items()))
    return ClassTable(classes, file=file)


def _value_and_name(key: str, entry: Any) -> tuple[int, str]:
    """Returns the class in one item of `labels`. nnU-Net 1 maps values to names, and nnU-Net 2 names to values."""
    name, value = (entry, key) if isinstance(entry, str) and key.isdecimal() else (key, entry)
    if isinstance(value, list):  # A region of one value.
        value = value[0]
    return int(value), " ".join(text_of(name).split())
