"""nnU-Net's raw data in two dimensions: `imagesTr/X_0000.png`, `labelsTr/X.png` and `dataset.json`."""

import re
from pathlib import Path

from kd_incremental.core.classes import Class, voc_color
from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table, table_of
from kd_incremental.data.formats.shared.listed import expecting, text_of
from kd_incremental.data.formats.shared.pairing import labelled
from kd_incremental.data.formats.shared.tree import Tree, stem_of
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.text import read_any_json
from kd_incremental.data.samples import Pair

TITLE = "nnU-Net's raw data"


def fits(tree: Tree) -> bool:
    roots = {path.parent for path in tree.named("labelstr") if tree.images_in(path)}
    return any(path.parent in roots for path in tree.named("dataset.json"))


def read(tree: Tree, config: DataConfig) -> Contents:
    if len(files := tree.named("dataset.json")) > 1:
        raise InputError(f"{tree.root} holds several data sets, {few(file.parent for file in files)}. Name one.")
    contents = Contents(class_table(tree, config) if config.class_list else _table(files[0]))
    folders = {path.name.lower(): path for path in tree.folders if path.parent == files[0].parent}
    for split, ending in (("train", "tr"), ("test", "ts")):
        images, masks = (
            folders.get(f"{kind}{ending}", files[0].parent / f"{kind}{ending.title()}") for kind in ("images", "labels")
        )
        cases: dict[str, tuple[list[Path], list[Path]]] = {}
        for path in tree.images_in(images):
            cases.setdefault(re.sub(r"_\d{4}$", "", stem_of(path)), ([], []))[0].append(path)
        for path in tree.images_in(masks):
            cases.setdefault(stem_of(path), ([], []))[1].append(path)
        if several := next((own for own, _ in cases.values() if len(own) > 1), None):
            raise InputError(f"{few(several)} are channels of one image. Save each image as one grey or RGB file.")
        pairs = [Pair(name, own, theirs, (images, masks)) for name, (own, theirs) in cases.items()]
        contents.expected |= {*tree.images_in(images)}  # `labelled` names those that it skips.
        contents.add(split, labelled(pairs, contents.warnings))
    return contents


def _table(file: Path) -> ClassTable:
    with expecting(TITLE, file):
        labels = read_any_json(file, keep_spelling=True)["labels"]
        if any(isinstance(value, list) and len(value) > 1 for value in labels.values()):
            raise InputError(f"{file} has regions that overlap. Name each mask value in a --class_list.")
        # Version 1 maps values to names, and version 2 names to values.
        pairs = [(v, k) if isinstance(v, str) and k.isdecimal() else (labels.spelling[k], v) for k, v in labels.items()]
        values = {int(v[0] if isinstance(v, list) else v): " ".join(text_of(name).split()) for name, v in pairs}
        if len(table_of(values.values(), file).classes) < len(pairs) or not all(0 <= v < 2**16 for v in values):
            raise ValueError("its labels need distinct names and values")
    return ClassTable(
        tuple(Class(name, value, voc_color(value)) for value, name in sorted(values.items())), False, file
    )
