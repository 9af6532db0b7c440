"""Label Studio's JSON and JSON-MIN, with polygons, vectors, brushes, bitmasks, ellipses and boxes.

Coordinates are percentages of the image's sides.
"""

import datetime
import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kd_incremental.core.errors import few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.brushes import bitmask_pixels, brush_pixels
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.listed import Listed, contents_of, expecting, text_of
from kd_incremental.data.formats.shared.outlines import same_sides
from kd_incremental.data.formats.shared.shapes import (
    Shape,
    Size,
    ellipse_points,
    empty_shape,
    line_shape,
    points_of,
    polygon_shape,
    rotated_box,
)
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.formats.shared.vectors import ring_of, segments_of
from kd_incremental.data.io.images import IMAGE_SUFFIXES
from kd_incremental.data.io.text import mentions, read_any_json

TITLE = "Label Studio's JSON"
Region = dict[str, Any]
"""Label Studio's `value` of one shape, with its class as `name` and the image's height and width as `size`."""
_PAINTED_KEYS = {"rle", "imagedataurl"}
_OUTLINE_KEYS = {*_PAINTED_KEYS, "points", "radiusx"}


class _Annotation(NamedTuple):
    """One finished labelling of an image."""

    rank: tuple[float, ...]
    """Of an image's annotations, the one with the highest rank is used."""
    regions: list[Region]


def _files(tree: Tree) -> list[Path]:
    """Returns the JSON files that have keys of Label Studio's."""
    keys = ("original_width", "was_cancelled", "imagedataurl")
    return [file for file in tree.files(".json")[:1000] if mentions(file, *keys)]


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns a sample for each image with a finished annotation. Of several, the ground truth or the newest wins."""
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
                regions = max(annotations, key=lambda annotation: annotation.rank).regions
                names.update(region["name"] for region in regions if region["name"])
                has_outlines = any(map(_is_outline, regions))
                has_lines = any(map(_is_line, regions))
                entries.append(Listed(file, image_names, functools.partial(_shapes, regions), has_outlines, has_lines))
    contents = contents_of(tree, config, sorted(names), entries)
    if unlabelled:
        contents.warnings.append(f"Skipping {few(unlabelled)}: their tasks are not labelled yet, or were cancelled.")
    if labelled_repeatedly:
        contents.warnings.append(
            f"{few(labelled_repeatedly)}: each has several annotations. The ground truth, or else the newest, is used."
        )
    return contents


def _is_line(region: Region) -> bool:
    """Returns whether a region is an open vector."""
    return "vertices" in region and not region.get("closed")


def _is_outline(region: Region) -> bool:
    """Returns whether a region is more than a box, a line or a point."""
    if "vertices" in region:
        return not _is_line(region)
    return not _OUTLINE_KEYS.isdisjoint(region)


def _annotations_by_image(tasks: list[dict[str, Any]]) -> dict[tuple[str, ...], list[_Annotation]]:
    """Returns the finished annotations under each image's possible names. JSON-MIN has a task for each annotation."""
    by_image: dict[tuple[str, ...], list[_Annotation]] = {}
    for task in tasks:
        annotations = by_image.setdefault(_image_names(task.get("data", task)), [])
        if "data" in task:
            annotations += _full_annotations(task, position=len(annotations))
        else:
            annotations += _json_min_annotations(task, position=len(annotations))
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


def _full_annotations(task: dict[str, Any], position: int) -> list[_Annotation]:
    """Returns the finished annotations of a task in the full format. `position` counts the image's earlier ones."""
    records = task.get("annotations") or task.get("completions") or ()
    finished = [record for record in records if not record.get("was_cancelled") and not record.get("skipped")]
    return [
        _Annotation(_rank(record, record.get("id"), order), _regions(record["result"]))
        for order, record in enumerate(finished, position)
    ]


def _json_min_annotations(task: dict[str, Any], position: int) -> list[_Annotation]:
    """Returns the one annotation of a JSON-MIN task, or none. Its shapes lie in lists whose names the user chose."""
    lists = [field for field in task.values() if isinstance(field, list)]
    values = [value for field in lists for value in field if isinstance(value, dict)]
    if not values and not task.get("annotation_id"):
        return []
    results = [{**value, "value": value} for value in values]  # As in the full format.
    rank = _rank(task, task.get("annotation_id"), order=-position)  # JSON-MIN lists the newest first.
    return [_Annotation(rank, _regions(results))]


def _rank(record: dict[str, Any], number: object, order: int) -> tuple[float, ...]:
    """Returns what makes an annotation win: being the ground truth, then its date, its `number` and its `order`."""
    is_ground_truth = bool(record.get("ground_truth"))
    return is_ground_truth, _seconds(record.get("created_at")), number if isinstance(number, int) else 0, order


def _seconds(date: object) -> float:
    """Returns the seconds since 1970 of a date in ISO's form or already in seconds, and 0 for anything else."""
    if isinstance(date, int | float):
        return date
    try:
        return datetime.datetime.fromisoformat(str(date)).timestamp()
    except ValueError:
        return 0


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
    has_brush = any(region.keys() & _PAINTED_KEYS for region in regions)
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
    """Returns a region's brush, bitmask, vector, polygon, ellipse or box, which its keys tell apart."""
    name = region["name"]
    pixels_per_percent = np.array(size[::-1]) / 100
    degrees = float(region.get("rotation") or 0)

    def in_pixels(x_key: str, y_key: str) -> np.ndarray:
        return pixels_per_percent * (float(region[x_key]), float(region[y_key]))

    if "rle" in region:
        return Shape(name, functools.partial(brush_pixels, region["rle"], size))
    if "imagedataurl" in region:
        url = region["imagedataurl"]
        return Shape(name, functools.partial(bitmask_pixels, url, size)) if url else empty_shape(name, size)
    if _is_line(region):
        segments = [points_of(points * pixels_per_percent, size) for points in segments_of(region["vertices"])]
        return line_shape(name, segments, size)
    if "vertices" in region:
        outline = ring_of(region["vertices"]) * pixels_per_percent
        return polygon_shape(name, [points_of(outline, size)], size)
    if "points" in region:
        outline = np.array(region["points"], float).reshape(-1, 2) * pixels_per_percent
        return polygon_shape(name, [points_of(outline, size)], size)
    x, y = in_pixels("x", "y")
    if "radiusx" in region:
        radius_x, radius_y = in_pixels("radiusx", "radiusy")
        outline = ellipse_points(x, y, radius_x, radius_y, degrees)
        return polygon_shape(name, [points_of(outline, size)], size)
    if "height" not in region:  # A key point.
        return empty_shape(name, size)
    width, height = in_pixels("width", "height")
    corners = rotated_box(x, y, width, height, degrees)
    return polygon_shape(name, [points_of(corners, size)], size, "box")
