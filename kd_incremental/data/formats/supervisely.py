"""Supervisely's format: `img/X.jpg`, and `ann/X.jpg.json` with polygons and bitmaps, painted in their order."""

import base64
import functools
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.listed import Listed, contents_of, expecting, text_of
from kd_incremental.data.formats.shared.outlines import (
    Shape,
    Size,
    patch_shape,
    points_of,
    same_sides,
    shape_without_area,
)
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.cache_folders import cached_index
from kd_incremental.data.io.images import MAX_PIXELS, Embedded, opened
from kd_incremental.data.io.text import mentions, read_object

TITLE = "Supervisely's JSON"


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
    indexes = cached_index(config, "supervisely", files, lambda: [_index(file) for file in files])
    names = set[str]()
    entries = []
    for file, (class_names, has_outlines) in zip(files, indexes, strict=True):
        names.update(class_names)
        image_name = f"{tree.id_prefix(file.parent.parent)}img/{file.stem}"
        entries.append(Listed(file, [image_name], functools.partial(_shapes, file), has_outlines))
    return contents_of(tree, config, sorted(names), entries)


def _index(file: Path) -> list[Any]:
    """Returns a list of two: the file's sorted class names, and whether any of its objects has an outline."""
    with expecting(TITLE, file):
        objects = read_object(file)["objects"]
        has_outlines = any(_form(item) in ("polygon", "bitmap", "alpha_mask") for item in objects)
        return [sorted({text_of(item["classtitle"]) for item in objects}), has_outlines]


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
    name = text_of(item["classtitle"])
    form = _form(item)
    if form in ("bitmap", "alpha_mask"):
        left, top = map(int, item["bitmap"]["origin"])
        return patch_shape(name, functools.partial(_bitmap, item["bitmap"]["data"]), left, top, size)
    if form not in ("polygon", "rectangle"):
        return shape_without_area(name, form, size)
    rings = [item["points"]["exterior"], *item["points"].get("interior", ())]
    exterior, *holes = [points_of(ring, size) for ring in rings]
    if form == "rectangle":
        return Shape(name, functools.partial(_rectangle_pixels, exterior, size), "box")
    return Shape(name, functools.partial(_polygon_pixels, exterior, holes, size))


def _rectangle_pixels(corners: np.ndarray, size: Size) -> np.ndarray:
    """Returns bool [height, width] for a rectangle. Its corners are pixels that belong to it."""
    canvas = Image.new("1", size[::-1])
    ImageDraw.Draw(canvas).rectangle([*corners.min(axis=0), *corners.max(axis=0)], fill=1)
    return np.asarray(canvas)


def _polygon_pixels(exterior: np.ndarray, holes: list[np.ndarray], size: Size) -> np.ndarray:
    """Returns bool [height, width] for a polygon. The pixels on its edge are inside, and those on a hole's outside."""
    canvas = Image.new("1", size[::-1])
    draw = ImageDraw.Draw(canvas)
    draw.polygon(exterior.ravel().tolist(), outline=1, fill=1)
    for hole in holes:
        draw.polygon(hole.ravel().tolist(), outline=0, fill=0)
    return np.asarray(canvas)


def _bitmap(text: str) -> np.ndarray:
    """Returns the bool patch in a bitmap's `data`: a PNG in base64, which is usually compressed with zlib too."""
    data = base64.b64decode(text)
    if not data.startswith(b"\x89PNG"):
        try:
            data = zlib.decompressobj().decompress(data, max_length=4 * MAX_PIXELS)
        except zlib.error as error:
            raise ValueError("a bitmap is damaged") from error
    with opened(Embedded("a bitmap", data)) as image:
        coverage = image.convert("RGBA").getchannel("A") if image.has_transparency_data else image.convert("L")
        return np.asarray(coverage) > 0
