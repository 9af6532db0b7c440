"""YOLO segmentation: a YAML file of names, and for each image a text file with a polygon in each row."""

import functools
import re
from pathlib import Path

import numpy as np

from kd_incremental.core.errors import InputError
from kd_incremental.reading.class_tables import ClassTable
from kd_incremental.reading.layouts.export import Export, class_table, few, table_of
from kd_incremental.reading.layouts.tree import Tree, stem_of
from kd_incremental.reading.outlines import (
    Outlined,
    Shape,
    Size,
    box_shape,
    points_of,
    polygon_shape,
)
from kd_incremental.reading.text import read_lines, read_yaml_entry
from kd_incremental.settings.config import DataConfig

TITLE = "YOLO polygons"


def _label_folders(tree: Tree) -> list[Path]:
    texts = dict.fromkeys(file.parent for file in tree.files(".txt") if file.name.lower() != "classes.txt")
    return [folder for folder in texts if "labels" in map(str.lower, tree.parts(folder))]


def fits(tree: Tree) -> bool:
    return any(not tree.images_in(folder) for folder in _label_folders(tree))


def read(tree: Tree, config: DataConfig) -> Export:
    """The YAML file's paths are so often wrong that the folders' names decide instead."""
    names, table = _names(tree, config)
    export, boxes = Export(table, drawn=True), config.boxes.replace("auto", "void")
    by_place = {tuple(map(str.lower, tree.parts(folder))): folder for folder in _label_folders(tree)}
    folders = [folder for folder in tree.image_folders if "images" in map(str.lower, tree.parts(folder))]
    splits = [*map(tree.split_of, folders)]
    for folder, split in zip(folders, splits, strict=True):
        place = [*map(str.lower, tree.parts(folder))]
        place[len(place) - 1 - place[::-1].index("images")] = "labels"
        if tuple(place) not in by_place:
            export.warnings.append(f"Skipping {folder}: there is no folder of labels for those images.")
            continue
        files = tree.folders[by_place[tuple(place)]]
        labels = {stem_of(file): file for file in files if file.suffix.lower() == ".txt" and file.stem != "classes"}
        prefix, images = "/".join([*tree.parts(folder), ""]) * (splits.count(split) > 1), tree.images_in(folder)
        for image in images:
            label = labels.get(stem_of(image))
            shapes = functools.partial(_shapes, label, names)
            sources = [label, image] if label else [image]
            export.add(split, [Outlined(prefix + stem_of(image), sources, image.absolute, shapes, boxes, repr(names))])
        if orphans := sorted(labels.keys() - {*map(stem_of, images)}):
            export.warnings.append(f"Skipping the labels {few(orphans)}: {folder} has no such images.")
    return export


def _names(tree: Tree, config: DataConfig) -> tuple[dict[int, str], ClassTable]:
    for file in () if config.class_list else tree.files(".yaml", ".yml"):
        entry = read_yaml_entry(file, "names")
        if entry is None:
            continue
        listed = {str(index): name for index, name in enumerate(entry)} if isinstance(entry, list) else entry
        if not listed or isinstance(listed, str) or not all(re.fullmatch(r"[0-9]{1,9}", key) for key in listed):
            raise InputError(f"{file}: names must be a list, or map each class's number to its name.")
        names = dict(sorted((int(key), name) for key, name in listed.items()))
        return names, table_of(names.values(), file)
    if table := class_table(tree, config):
        return {item.id: item.name for item in table.classes}, table
    raise InputError(
        f"{tree.root} has YOLO labels but no YAML file with their names. Write one name a line, for the classes "
        "0, 1, ... in turn, into a file anywhere, and pass it as --class_list."
    )


def _shapes(file: Path | None, names: dict[int, str], size: Size) -> tuple[Size, list[Shape]]:
    shapes, scale = [], np.array(size[::-1])
    for number, line in read_lines(file) if file else ():
        try:
            # Commas are decimal marks where something else parts the numbers.
            spaced = line.replace(",", ".") if re.search(r"\d[\s;]+[-\d]", line) else line
            index, *numbers = map(float, re.split(r"[\s,;]+", spaced.strip(",;")))
            if index not in names:
                raise ValueError(f"class {index:g} has no name; the names are for {few(names)}")
            if len(numbers) < 4 or len(numbers) % 2 or not all(-0.5 <= value <= 1.5 for value in numbers):
                raise ValueError("it needs a box or pairs of x and y, scaled to 0..1")
            points = points_of(np.reshape(numbers, (-1, 2)) * scale, size)
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from error
        if len(points) == 2:
            (x, y), (width, height) = points
            shapes.append(box_shape(names[int(index)], x - width / 2, y - height / 2, width, height, size))
        else:
            shapes.append(polygon_shape(names[int(index)], [points], size))
    return size, shapes
