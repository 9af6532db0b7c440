"""Label Studio's JSON and JSON-MIN, with polygons, brushes, ellipses and boxes. Places are percentages."""

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.errors import few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.listed import Listed, contents_of, expecting, text_of
from kd_incremental.data.formats.shared.outlines import Shape, Size, oval_points, points_of, polygon_shape, turned_box
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.images import IMAGE_SUFFIXES
from kd_incremental.data.io.text import mentions, read_any_json

TITLE = "Label Studio's JSON"
Region = dict[str, Any]


def _files(tree: Tree) -> list[Path]:
    return [file for file in tree.files(".json")[:1000] if mentions(file, "original_width", "was_cancelled")]


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    names = []
    entries = []
    undone = []
    several = []
    for file in _files(tree):
        tasks = read_any_json(file)
        with expecting(TITLE, file):
            by_image: dict[tuple[str, ...], list[list[Region]]] = {}  # JSON-MIN has a row for each annotation.
            for task in tasks if isinstance(tasks, list) else [tasks]:
                by_image.setdefault(tuple(_image_names(task.get("data", task))), []).extend(_versions(task))
            for written, versions in by_image.items():
                if not versions:
                    undone.append(written[0])
                    continue
                if len(versions) > 1:
                    several.append(written[0])
                names += [region["name"] for region in versions[-1] if region["name"]]
                outlined = any(region.keys() & {"points", "rle", "radiusx"} for region in versions[-1])
                entries.append(Listed(file, written, functools.partial(_shapes, versions[-1]), outlined))
    contents = contents_of(tree, config, sorted(set(names)), entries)
    if undone:
        contents.warnings.append(f"Skipping {few(undone)}: their tasks are not labelled yet, or were cancelled.")
    if several:
        contents.warnings.append(
            f"{few(several)}: each has several annotations. The ground truth, or else the last, is used."
        )
    return contents


def _image_names(data: dict[str, Any]) -> list[str]:
    """The path as written, and without the eight characters that an upload puts before its name."""
    for value in (value for value in data.values() if isinstance(value, str)):
        path = value.partition("?d=")[2] or value.partition("?")[0]
        if path.lower().endswith(IMAGE_SUFFIXES):
            return [path, re.sub(r"(^|/)[0-9a-f]{8}-(?=[^/]*$)", r"\1", path)]
    raise ValueError("a task names no image")


def _versions(task: dict[str, Any]) -> list[list[Region]]:
    """The regions of each finished annotation. The one to use comes last."""
    if "data" not in task:  # JSON-MIN.
        values = [
            value for each in task.values() if isinstance(each, list) for value in each if isinstance(value, dict)
        ]
        return (
            [_regions([{**value, "value": value} for value in values])] if values or task.get("annotation_id") else []
        )
    done = [each for each in task.get("annotations") or task.get("completions") or () if not each.get("was_cancelled")]
    return [_regions(each["result"]) for each in sorted(done, key=lambda each: bool(each.get("ground_truth")))]


def _regions(results: list[dict[str, Any]]) -> list[Region]:
    """A shape and its label are one result, or two that share an id."""
    merged: dict[object, Region] = {}
    for place, result in enumerate(results):
        if "original_width" in result:
            size = int(result["original_height"]), int(result["original_width"])
            merged.setdefault(str(result.get("id", place)), {}).update(result["value"], size=size)
    for region in merged.values():
        labels = [value for key, value in region.items() if key.endswith("labels") and value]
        region["name"] = text_of(labels[0][0], "a region's label") if labels else ""
    return list(merged.values())


def _shapes(regions: list[Region], upright: Size) -> tuple[Size, list[Shape]]:
    size = regions[0]["size"] if regions else upright
    if not any("rle" in region for region in regions) and abs(size[0] * upright[1] - size[1] * upright[0]) < max(
        *size, *upright
    ):
        size = upright  # Percentages fit a copy at any scale.
    shapes = [_shape(region, size) for region in regions if sorted(size) == sorted(upright)]
    return size, [shape if shape.name else shape._replace(kind="nameless") for shape in shapes]


def _shape(region: Region, size: Size) -> Shape:
    name = region["name"]
    scale = np.array(size[::-1]) / 100
    turn = float(region.get("rotation") or 0)
    if "rle" in region:
        return Shape(name, functools.partial(brush_pixels, region["rle"], size))
    if "points" in region:
        return polygon_shape(
            name, [points_of(np.array(region["points"], float).reshape(-1, 2) * scale, size)], size
        )._replace(area=0)
    x, y = scale * (float(region["x"]), float(region["y"]))
    if "radiusx" in region:
        radii = scale * (float(region["radiusx"]), float(region["radiusy"]))
        return polygon_shape(name, [points_of(oval_points(x, y, *radii, degrees=turn), size)], size)._replace(area=0)
    if "height" not in region:  # A key point.
        return polygon_shape(name, [], size)
    width, height = scale * (float(region["width"]), float(region["height"]))
    return polygon_shape(name, [points_of(turned_box(x, y, width, height, turn), size)], size, "box")._replace(area=0)


def brush_pixels(code: list[int], size: Size) -> np.ndarray:
    """A brush is the RGBA picture as a stream of bits: a header, and then runs of one value or of several."""
    data = bytes(map(int, code))
    place = 0

    def take(bits: int) -> int:
        nonlocal place
        place += bits
        if place > 8 * len(data):
            raise ValueError("a brush's code ends early")
        return int.from_bytes(data[(place - bits) // 8 : -(-place // 8)]) >> (-place % 8) & ((1 << bits) - 1)

    count = take(32)
    depth = take(5) + 1
    widths = [take(4) + 1 for _ in range(4)]
    if count != 4 * size[0] * size[1] or depth != 8:
        raise ValueError(f"a brush's code does not cover the image's {size[1]}x{size[0]} pixels")
    values = np.zeros(count, np.uint8)
    done = 0
    while done < count:
        repeated = take(1)
        length = take(widths[take(2)]) + 1
        values[done : done + length] = take(8) if repeated else [take(8) for _ in range(length)]
        done += length
    alpha = values[3::4].reshape(size)
    return alpha > alpha.max() // 2
