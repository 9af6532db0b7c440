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
from kd_incremental.data.formats.shared.outlines import Shape, Size, patch_shape, points_of, shape_without_area
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.cache_folders import remembered
from kd_incremental.data.io.images import MAX_PIXELS, Embedded, opened
from kd_incremental.data.io.text import mentions, read_object

TITLE = "Supervisely's JSON"


def _files(tree: Tree) -> list[Path]:
    return [file for file in tree.files(".json") if file.parent.name.lower() == "ann"]


def fits(tree: Tree) -> bool:
    files = _files(tree)
    return any(mentions(file, "objects") for file in files[:5]) and any(mentions(f, "classtitle") for f in files[:500])


def read(tree: Tree, config: DataConfig) -> Contents:
    files = _files(tree)
    indexes = remembered(config, "supervisely", files, lambda: [*map(_index, files)])
    entries = [
        Listed(
            file,
            ["/".join([*tree.parts(file.parent.parent), "img", file.stem])],
            functools.partial(_shapes, file),
            outlined,
        )
        for file, (_, outlined) in zip(files, indexes, strict=True)
    ]
    return contents_of(tree, config, sorted({name for names, _ in indexes for name in names}), entries)


def _index(file: Path) -> list[Any]:
    with expecting(TITLE, file):
        objects = read_object(file)["objects"]
        outlined = any(_form(item) in ("polygon", "bitmap", "alpha_mask") for item in objects)
        return [sorted({text_of(item["classtitle"]) for item in objects}), outlined]


def _form(item: dict[str, Any]) -> str:
    return (item.get("geometrytype") or ("bitmap" if item.get("bitmap") else "polygon")).lower()


def _shapes(file: Path, upright: Size) -> tuple[Size, list[Shape]]:
    content = read_object(file)
    shapes = []
    size = int(content["size"]["height"]), int(content["size"]["width"])
    for item in content["objects"] if sorted(size) == sorted(upright) else ():
        name = text_of(item["classtitle"])
        form = _form(item)
        if form in ("bitmap", "alpha_mask"):
            left, top = map(int, item["bitmap"]["origin"])
            shapes.append(patch_shape(name, functools.partial(_bitmap, item["bitmap"]["data"]), left, top, size))
        elif form in ("polygon", "rectangle"):
            rings = [
                points_of(ring, size) for ring in (item["points"]["exterior"], *item["points"].get("interior", ()))
            ]
            shapes.append(
                Shape(name, functools.partial(_drawn, form, rings, size), "box" if form == "rectangle" else "outline")
            )
        else:
            shapes.append(shape_without_area(name, form, size))
    return size, shapes


def _drawn(form: str, rings: list[np.ndarray], size: Size) -> np.ndarray:
    """A corner is a pixel that belongs to the shape, or to the hole."""
    canvas = Image.new("1", size[::-1])
    if form == "rectangle":
        ImageDraw.Draw(canvas).rectangle([*rings[0].min(axis=0), *rings[0].max(axis=0)], fill=1)
    for place, ring in enumerate(rings if form == "polygon" else ()):
        ImageDraw.Draw(canvas).polygon(ring.ravel().tolist(), outline=int(not place), fill=int(not place))
    return np.asarray(canvas)


def _bitmap(text: str) -> np.ndarray:
    data = base64.b64decode(text)
    try:
        data = data if data.startswith(b"\x89PNG") else zlib.decompressobj().decompress(data, 4 * MAX_PIXELS)
    except zlib.error as error:
        raise ValueError("a bitmap is damaged") from error
    with opened(Embedded("a bitmap", data)) as image:
        return (
            np.asarray(image.convert("RGBA").getchannel("A") if image.has_transparency_data else image.convert("L")) > 0
        )
