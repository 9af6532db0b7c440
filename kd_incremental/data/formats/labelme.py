"""labelme and its relatives: one JSON file an image, with shapes that are painted in their order."""

import base64
import functools
import math
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from kd_incremental.core.errors import InputError, few
from kd_incremental.core.files import write_json
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table, table_of
from kd_incremental.data.formats.shared.listed import text_of
from kd_incremental.data.formats.shared.outlines import MALFORMED, Outlined, Shape, Size, points_of
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.formats.shared.writer import Photo, Writer
from kd_incremental.data.io.cache_folders import remembered
from kd_incremental.data.io.images import IMAGE_SUFFIXES, Embedded, read_image
from kd_incremental.data.io.text import mentions, read_object

TITLE = "labelme JSON"
# What labelme gives shapes that have no area.
_LINE_WIDTH = 10
_POINT_RADIUS = 5


def fits(tree: Tree) -> bool:
    return any(mentions(file, "shapes") for file in tree.files(".json")[:50])


def read(tree: Tree, config: DataConfig) -> Contents:
    files = tree.files(".json")
    indexes = remembered(config, "labelme", files, lambda: [*map(_index, files)])
    names = sorted({name for index in indexes if index for name in index["names"]})
    contents = Contents(class_table(tree, config) or table_of(names, tree.root), drawn=True)
    used = set()
    for file, index in zip(files, indexes, strict=True):
        if index is None:
            continue
        found = _images(tree, file, index["image"])
        beside = found[0] if len(found) == 1 and found[0].with_suffix("") == file.with_suffix("") else None
        used.update(found)
        image = beside.absolute if beside else functools.partial(_embedded_or, found, file)
        name = "/".join(tree.parts(file.with_suffix("")))
        boxes = config.boxes.replace("auto", "fill")
        sample = Outlined(name, [file, *found], image, functools.partial(_shapes, file), boxes)
        contents.add(tree.split_of(file.parent), [sample])
    if skipped := [image.name for image in tree.files(*IMAGE_SUFFIXES) if image not in used]:
        contents.warnings.append(f"Skipping {few(skipped)}: they have no JSON file, and so count as not yet labelled.")
    return contents


def _images(tree: Tree, file: Path, written: str) -> list[Path]:
    """The images that a JSON file may belong to. Its own name counts for more than imagePath, which goes stale."""
    path = PureWindowsPath(written)
    suffix = path.suffix if path.suffix.lower() in IMAGE_SUFFIXES else ".jpg"
    own = tree.images_named(str(path.parent / (file.stem + suffix)), file, beside_first=True)
    named = tree.images_named(written, file)
    beside = [found for found in (own, named) if found and found[0].parent == file.parent]
    return beside[0] if beside else own or named


def _index(file: Path) -> dict[str, Any] | None:
    """What is needed to list a labelme file, or None for a JSON file of another kind."""
    if file.stat().st_size and not mentions(file, "shapes", "version", "imagepath", "imagedata"):
        return None
    content = read_object(file)
    if "shapes" not in content and "imagepath" not in content:
        return None
    try:
        return {"names": sorted({_label(shape) for shape in content["shapes"]}), "image": str(content.get("imagepath"))}
    except MALFORMED as error:
        raise InputError(f"{file} is not labelme JSON as expected: each of its shapes needs a label.") from error


def _label(shape: dict[str, Any]) -> str:
    return text_of(shape["label"], "a shape's label")


def _embedded_or(found: list[Path], file: Path) -> Path | Embedded:
    content = read_object(file)
    if content.get("imagedata"):
        return Embedded(f"the imageData of {file.name}", base64.b64decode(content["imagedata"]))
    if len(found) != 1:
        raise ValueError(f"it holds no imageData, and the export has {len(found)} images {content.get('imagepath')!r}")
    return found[0]


def _shapes(file: Path, upright: Size) -> tuple[Size, list[Shape]]:
    content = read_object(file)
    size = int(content.get("imageheight") or upright[0]), int(content.get("imagewidth") or upright[1])
    shapes = []
    for shape in content["shapes"]:
        form = (shape.get("shape_type") or "polygon").lower()
        points = points_of(shape["points"], size)
        kind = "box" if form == "rectangle" else "empty" if form == "polygon" and len(points) < 3 else "outline"
        shapes.append(Shape(_label(shape), functools.partial(_pixels, form, points, shape.get("mask"), size), kind))
    return size, shapes


def _pixels(form: str, points: np.ndarray, mask: str | None, size: Size) -> np.ndarray:
    canvas = Image.new("L", size[::-1])
    draw = ImageDraw.Draw(canvas)
    xy = [(x, y) for x, y in points.tolist()]
    if form in ("polygon", "rotation", "oriented_rectangle", "quadrilateral"):
        draw.polygon(xy, outline=1, fill=1)
    elif form == "rectangle":
        draw.rectangle([*points.min(axis=0), *points.max(axis=0)], outline=1, fill=1)
    elif form in ("line", "linestrip"):
        draw.line(xy, fill=1, width=_LINE_WIDTH, joint="curve")
    elif form in ("circle", "point", "points"):
        radius = math.dist(*xy) if form == "circle" else _POINT_RADIUS
        for x, y in xy[:1] if form == "circle" else xy:
            draw.ellipse([x - radius, y - radius, x + radius, y + radius], outline=1, fill=1)
    elif form == "mask" and mask:
        patch = read_image(Embedded("an embedded mask", base64.b64decode(mask))).pixels.any(axis=-1)
        canvas.paste(Image.fromarray(patch.astype(np.uint8)), (round(xy[0][0]), round(xy[0][1])))
    else:
        raise ValueError(f"a shape has the type {form!r}, which cannot be drawn")
    return np.asarray(canvas, bool)


class FormatWriter(Writer):
    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        name = self.copy_photo(photo, "")
        plain = {"group_id": None, "shape_type": "polygon", "description": ""}
        shapes = [
            {"label": self.classes[channel].name, "points": points.tolist(), **plain, "flags": {}}
            for channel, points in trace(channels, self.objects, on_pixels=True)
        ]
        size = {"imageHeight": channels.shape[0], "imageWidth": channels.shape[1]}
        content = {"version": "5.0.1", "flags": {}, "shapes": shapes, "imagePath": name.name, "imageData": None, **size}
        write_json(self.folder / name.with_suffix(".json"), content)
        return self.folder / name.with_suffix(".json")
