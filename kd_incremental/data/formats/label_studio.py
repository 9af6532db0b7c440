"""Label Studio's JSON and JSON-MIN, with polygons, brushes, ellipses and boxes. Coordinates are percentages."""

import functools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.errors import few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.listed import Listed, contents_of, expecting, text_of
from kd_incremental.data.formats.shared.outlines import (
    Shape,
    Size,
    ellipse_points,
    points_of,
    polygon_shape,
    rotated_box,
    same_sides,
)
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.images import IMAGE_SUFFIXES
from kd_incremental.data.io.text import mentions, read_any_json

TITLE = "Label Studio's JSON"
Region = dict[str, Any]
"""Label Studio's `value` of one shape, with its class as `name` and the image's height and width as `size`."""


def _files(tree: Tree) -> list[Path]:
    """Returns the JSON files that have keys of Label Studio's."""
    return [file for file in tree.files(".json")[:1000] if mentions(file, "original_width", "was_cancelled")]


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns a sample for each image with a finished annotation. Of several, the ground truth or the last is used."""
    names = set[str]()
    entries = []
    unlabelled = []
    labelled_repeatedly = []
    for file in _files(tree):
        content = read_any_json(file)
        with expecting(TITLE, file):
            tasks = content if isinstance(content, list) else [content]
            for image_names, annotations in _annotations_by_image(tasks).items():
                if not annotations:
                    unlabelled.append(image_names[0])
                    continue
                if len(annotations) > 1:
                    labelled_repeatedly.append(image_names[0])
                regions = annotations[-1]
                names.update(region["name"] for region in regions if region["name"])
                has_outlines = any(region.keys() & {"points", "rle", "radiusx"} for region in regions)
                entries.append(Listed(file, image_names, functools.partial(_shapes, regions), has_outlines))
    contents = contents_of(tree, config, sorted(names), entries)
    if unlabelled:
        contents.warnings.append(f"Skipping {few(unlabelled)}: their tasks are not labelled yet, or were cancelled.")
    if labelled_repeatedly:
        contents.warnings.append(
            f"{few(labelled_repeatedly)}: each has several annotations. The ground truth, or else the last, is used."
        )
    return contents


def _annotations_by_image(tasks: list[dict[str, Any]]) -> dict[tuple[str, ...], list[list[Region]]]:
    """Returns the finished annotations under each image's possible names. JSON-MIN has a task for each annotation."""
    by_image: dict[tuple[str, ...], list[list[Region]]] = {}
    for task in tasks:
        image_names = _image_names(task.get("data", task))
        by_image.setdefault(image_names, []).extend(_annotations(task))
    return by_image


def _image_names(data: dict[str, Any]) -> tuple[str, str]:
    """Returns the path of a task's image, with and without the eight characters that an upload puts before its name."""
    for url in data.values():
        if not isinstance(url, str):
            continue
        _, _, local_file = url.partition("?d=")
        without_query, _, _ = url.partition("?")
        path = local_file or without_query
        if path.lower().endswith(IMAGE_SUFFIXES):
            return path, re.sub(r"(^|/)[0-9a-f]{8}-(?=[^/]*$)", r"\1", path)
    raise ValueError("a task names no image")


def _annotations(task: dict[str, Any]) -> list[list[Region]]:
    """Returns the regions of each finished annotation of a task. One that is marked as ground truth comes last."""
    if "data" not in task:
        return _json_min_annotations(task)
    annotations = task.get("annotations") or task.get("completions") or ()
    finished = [annotation for annotation in annotations if not annotation.get("was_cancelled")]
    ground_truth_last = sorted(finished, key=lambda annotation: bool(annotation.get("ground_truth")))
    return [_regions(annotation["result"]) for annotation in ground_truth_last]


def _json_min_annotations(task: dict[str, Any]) -> list[list[Region]]:
    """Returns the one annotation of a JSON-MIN task, or none. Its shapes lie in lists whose names the user chose."""
    lists = [field for field in task.values() if isinstance(field, list)]
    values = [value for field in lists for value in field if isinstance(value, dict)]
    if not values and not task.get("annotation_id"):
        return []
    results = [{**value, "value": value} for value in values]  # As in the full format.
    return [_regions(results)]


def _regions(results: list[dict[str, Any]]) -> list[Region]:
    """Returns the regions of one annotation. A shape and its label are one result, or two that share an id."""
    merged: dict[object, Region] = {}
    for position, result in enumerate(results):
        if "original_width" in result:
            size = int(result["original_height"]), int(result["original_width"])
            region_id = str(result.get("id", position))
            merged.setdefault(region_id, {}).update(result["value"], size=size)
    for region in merged.values():
        # The key is `polygonlabels`, `brushlabels` or the like.
        labels = next((value for key, value in region.items() if key.endswith("labels") and value), None)
        region["name"] = text_of(labels[0], "a region's label") if labels else ""
    return list(merged.values())


def _shapes(regions: list[Region], image_size: Size) -> tuple[Size, list[Shape]]:
    """Returns the size to draw on, and the shapes. They have no area, so that a later one covers an earlier one."""
    size = regions[0]["size"] if regions else image_size
    has_brush = any("rle" in region for region in regions)
    if not has_brush and _same_aspect_ratio(size, image_size):
        size = image_size  # Percentages fit a copy at any scale, and a brush's pixels do not.
    if not same_sides(size, image_size):
        return size, []
    shapes = [_shape(region, size)._replace(area=0) for region in regions]
    return size, [shape if shape.name else shape._replace(kind="nameless") for shape in shapes]


def _same_aspect_ratio(first: Size, second: Size) -> bool:
    """Returns whether one size is the other scaled, to within a pixel."""
    first_height, first_width = first
    second_height, second_width = second
    return abs(first_height * second_width - first_width * second_height) < max(*first, *second)


def _shape(region: Region, size: Size) -> Shape:
    """Returns a region's brush, polygon, ellipse or box, which its keys tell apart."""
    name = region["name"]
    pixels_per_percent = np.array(size[::-1]) / 100
    degrees = float(region.get("rotation") or 0)

    def in_pixels(x_key: str, y_key: str) -> np.ndarray:
        return pixels_per_percent * (float(region[x_key]), float(region[y_key]))

    if "rle" in region:
        return Shape(name, functools.partial(brush_pixels, region["rle"], size))
    if "points" in region:
        outline = np.array(region["points"], float).reshape(-1, 2) * pixels_per_percent
        return polygon_shape(name, [points_of(outline, size)], size)
    x, y = in_pixels("x", "y")
    if "radiusx" in region:
        radius_x, radius_y = in_pixels("radiusx", "radiusy")
        outline = ellipse_points(x, y, radius_x, radius_y, degrees)
        return polygon_shape(name, [points_of(outline, size)], size)
    if "height" not in region:  # A key point.
        return polygon_shape(name, [], size)
    width, height = in_pixels("width", "height")
    corners = rotated_box(x, y, width, height, degrees)
    return polygon_shape(name, [points_of(corners, size)], size, "box")


def brush_pixels(code: list[int], size: Size) -> np.ndarray:
    """Returns bool [height, width] from the bytes of a brush's `rle`, which codes an RGBA picture as a stream of bits.

    The header gives the number of values, their bit depth, and four bit widths for the lengths of runs. Each run then
    says whether it repeats one value, which width its length has, that length, and its one or several values.
    """
    bits = _BitReader(bytes(map(int, code)))
    value_count = bits.take(32)
    depth = bits.take(5) + 1
    length_widths = [bits.take(4) + 1 for _ in range(4)]
    if value_count != 4 * size[0] * size[1] or depth != 8:
        raise ValueError(f"a brush's code does not cover the image's {size[1]}x{size[0]} pixels")
    rgba = np.zeros(value_count, np.uint8)
    filled = 0
    while filled < value_count:
        repeats_one_value = bits.take(1)
        length_width = length_widths[bits.take(2)]
        length = bits.take(length_width) + 1
        if repeats_one_value:
            rgba[filled : filled + length] = bits.take(depth)
        else:
            rgba[filled : filled + length] = [bits.take(depth) for _ in range(length)]
        filled += length
    alpha = rgba[3::4].reshape(size)
    return alpha > alpha.max() // 2


class _BitReader:
    """Reads unsigned numbers of any bit width from bytes, the highest bit first."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    def take(self, count: int) -> int:
        """Returns the number in the next `count` bits. Raises ValueError if there are not so many."""
        start = self._position
        end = start + count
        if end > 8 * len(self._data):
            raise ValueError("a brush's code ends early")
        self._position = end
        end_byte = math.ceil(end / 8)
        covering_bytes = int.from_bytes(self._data[start // 8 : end_byte])
        bits_after_end = 8 * end_byte - end
        return (covering_bytes >> bits_after_end) % (1 << count)
