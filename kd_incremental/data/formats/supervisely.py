"""Supervisely's format: `img/X.jpg`, and `ann/X.jpg.json` with shapes that are painted in their order."""

import base64
import functools
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.listed import Listed, contents_of, expecting, text_of
from kd_incremental.data.formats.shared.outlines import same_sides
from kd_incremental.data.formats.shared.shapes import (
    Shape,
    Size,
    coverage_of,
    lies_outside,
    line_shape,
    patch_shape,
    points_of,
    rotated_box,
    shape_without_area,
)
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.cache_folders import cached_index
from kd_incremental.data.io.images import MAX_PIXELS, Embedded, opened
from kd_incremental.data.io.text import mentions, read_object

TITLE = "Supervisely's JSON"
_OUTLINE_FORMS = {"polygon", "multipolygon", "bitmap", "alpha_mask"}
_Rings = list[np.ndarray]
"""A polygon's outer ring, followed by those of its holes. Each is [points, 2]."""


def _files(tree: Tree) -> list[Path]:
    """Returns the JSON files in folders named `ann`."""
    return [file for file in tree.files(".json") if file.parent.name.lower() == "ann"]


def fits(tree: Tree) -> bool:
    """Returns whether the JSON files in `ann/` have Supervisely's keys. Only one with an object has `classTitle`."""
    files = _files(tree)
    has_objects = any(mentions(file, "objects") for file in files[:5])
    return has_objects and any(mentions(file, "classtitle") for file in files[:500])


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns a sample for each file in `ann/`, with the image of the same name in `img/`."""
    files = _files(tree)
    indexes = cached_index(config, "supervisely-forms", files, lambda: [_index(file) for file in files])
    names = set[str]()
    entries = []
    for file, (class_names, forms) in zip(files, indexes, strict=True):
        names.update(class_names)
        image_name = f"{tree.id_prefix(file.parent.parent)}img/{file.stem}"
        has_outlines = not _OUTLINE_FORMS.isdisjoint(forms)
        shapes = functools.partial(_shapes, file)
        entries.append(Listed(file, [image_name], shapes, has_outlines, has_lines="line" in forms))
    return contents_of(tree, config, sorted(names), entries)


def _index(file: Path) -> list[list[str]]:
    """Returns two sorted lists: the class names of a file's objects, and their forms."""
    with expecting(TITLE, file):
        objects = read_object(file)["objects"]
        class_names = {text_of(item["classtitle"]) for item in objects}
        forms = {_form(item) for item in objects}
        return [sorted(class_names), sorted(forms)]


def _form(item: dict[str, Any]) -> str:
    """Returns an object's `geometryType` in lower case. Without one, it is a bitmap if it has one, or a polygon."""
    default = "bitmap" if item.get("bitmap") else "polygon"
    return (item.get("geometrytype") or default).lower()


def _shapes(file: Path, image_size: Size) -> tuple[Size, list[Shape]]:
    """Returns the size that a file gives for its image, and its shapes in their order."""
    content = read_object(file)
    size = int(content["size"]["height"]), int(content["size"]["width"])
    if not same_sides(size, image_size):
        return size, []
    return size, [_shape(item, size) for item in content["objects"]]


def _shape(item: dict[str, Any], size: Size) -> Shape:
    """Returns the shape of one of a file's `objects`."""
    name = text_of(item["classtitle"])
    form = _form(item)
    if form in ("bitmap", "alpha_mask"):
        return _bitmap_shape(name, item["bitmap"], size)
    if form == "polygon":
        return _polygons_shape(name, [_rings(item["points"], size)], size)
    if form == "multipolygon":
        return _polygons_shape(name, [_rings(part, size) for part in item["parts"]], size)
    if form == "rectangle":
        corners = points_of(item["points"]["exterior"], size)
        pixels = functools.partial(_rectangle_pixels, corners, size)
        return Shape(name, pixels, "box", outside=lies_outside(corners, size))
    if form == "oriented_bbox":
        return _polygons_shape(name, [[_oriented_corners(item, size)]], size)._replace(kind="box")
    if form == "line":
        return line_shape(name, [points_of(item["points"]["exterior"], size)], size)
    return shape_without_area(name, form, size)


def _rings(polygon: dict[str, Any], size: Size) -> _Rings:
    """Returns the points of a polygon's `exterior`, and of each ring of its `interior`."""
    return [points_of(ring, size) for ring in (polygon["exterior"], *polygon.get("interior", ()))]


def _oriented_corners(item: dict[str, Any], size: Size) -> np.ndarray:
    """Returns the corners [4, 2] of a box that is stored upright, with an angle in radians to turn about its centre."""
    stored = item["points"]
    upright = points_of(stored["exterior"] if isinstance(stored, dict) else stored, size)
    left, top = upright.min(axis=0)
    width, height = np.ptp(upright, axis=0)
    degrees = math.degrees(item.get("angle") or 0)
    corners = rotated_box(left, top, width, height, degrees, about=(0.5, 0.5))
    return points_of(corners.round(), size)


def _rectangle_pixels(corners: np.ndarray, size: Size) -> np.ndarray:
    """Returns bool [height, width] for a rectangle. Its corners are pixels that belong to it."""
    canvas = Image.new("1", size[::-1])
    ImageDraw.Draw(canvas).rectangle([*corners.min(axis=0), *corners.max(axis=0)], fill=1)
    return np.asarray(canvas)


def _polygons_shape(name: str, polygons: list[_Rings], size: Size) -> Shape:
    """Returns the union of polygons. One may lie in a hole of another."""

    def pixels() -> np.ndarray:
        covered = np.zeros(size, bool)
        for rings in polygons:
            covered |= _polygon_pixels(rings, size)
        return covered

    outside = any(lies_outside(exterior, size) for exterior, *_ in polygons)
    return Shape(name, pixels, outside=outside)


def _polygon_pixels(rings: _Rings, size: Size) -> np.ndarray:
    """Returns bool [height, width] for a polygon. The pixels on its edge are inside, and those on a hole's outside."""
    exterior, *holes = rings
    canvas = Image.new("1", size[::-1])
    draw = ImageDraw.Draw(canvas)
    draw.polygon(exterior.ravel().tolist(), outline=1, fill=1)
    for hole in holes:
        draw.polygon(hole.ravel().tolist(), outline=0, fill=0)
    return np.asarray(canvas)


def _bitmap_shape(name: str, bitmap: dict[str, Any], size: Size) -> Shape:
    """Returns the shape of a `bitmap`: a picture, and the place of its top left corner."""
    left, top = map(int, bitmap["origin"])
    with opened(_picture_in(bitmap["data"])) as image:
        patch_size = (image.height, image.width)

    def patch() -> np.ndarray:
        return coverage_of(_picture_in(bitmap["data"])) > 0

    return patch_shape(name, patch, left, top, patch_size, size)


def _picture_in(text: str) -> Embedded:
    """Returns the picture in a bitmap's `data`: a PNG in base64, which is usually compressed with zlib too."""
    data = base64.b64decode(text)
    if not data.startswith(b"\x89PNG"):
        try:
            data = zlib.decompressobj().decompress(data, max_length=4 * MAX_PIXELS)
        except zlib.error as error:
            raise ValueError("a bitmap is damaged") from error
    return Embedded("a bitmap", data)
