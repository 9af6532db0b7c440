"""Reads and writes the format of labelme and its relatives: one JSON file for each image.

`fits` and `read` take every type of shape, painted in the file's order. `FormatWriter` writes polygons for
`predict --format=labelme`.
"""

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
from kd_incremental.data.formats.shared.outlines import MALFORMED, Outlined, box_treatment, declared_size
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.shapes import Shape, Size, lies_outside, points_of
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.formats.shared.writer import Photo, Writer
from kd_incremental.data.io.cache_folders import cached_index
from kd_incremental.data.io.images import IMAGE_SUFFIXES, Embedded, read_image
from kd_incremental.data.io.text import mentions, read_object

TITLE = "labelme JSON"
# The sizes, in pixels, at which labelme draws lines and points into a mask.
_LINE_WIDTH = 10
_POINT_RADIUS = 5


def fits(tree: Tree) -> bool:
    return any(mentions(file, "shapes") for file in tree.files(".json")[:50])


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns a sample for each labelme file. Images without one are skipped, with a warning."""
    files = tree.files(".json")
    indexes = cached_index(config, "labelme", files, lambda: [_index(file) for file in files])
    names = sorted({name for index in indexes if index for name in index["names"]})
    contents = Contents(class_table(tree, config) or table_of(names, tree.root), drawn=True)
    boxes = box_treatment(config, default="fill")
    used = set()
    for file, index in zip(files, indexes, strict=True):
        if index is None:
            continue
        images = _images(tree, file, index["image"])
        used.update(images)
        has_namesake_beside_it = len(images) == 1 and images[0].with_suffix("") == file.with_suffix("")
        image = images[0].absolute if has_namesake_beside_it else functools.partial(_embedded_or_only, images, file)
        sample = Outlined(tree.id_of(file), [file, *images], image, functools.partial(_shapes, file), boxes)
        contents.add(tree.split_of(file.parent), [sample])
    if skipped := [path.name for path in tree.files(*IMAGE_SUFFIXES) if path not in used]:
        contents.warnings.append(f"Skipping {few(skipped)}: they have no JSON file, and so count as not yet labelled.")
    return contents


def _images(tree: Tree, file: Path, image_path: str) -> list[Path]:
    """Returns the images that a JSON file may belong to.

    An image beside the file wins. Next, the file's own stem counts for more than its imagePath, which goes stale.
    """
    path = PureWindowsPath(image_path)
    suffix = path.suffix if path.suffix.lower() in IMAGE_SUFFIXES else ".jpg"
    by_stem = tree.images_named(str(path.parent / (file.stem + suffix)), file, beside_first=True)
    by_image_path = tree.images_named(image_path, file)
    for images in (by_stem, by_image_path):
        if images and images[0].parent == file.parent:
            return images
    return by_stem or by_image_path


def _index(file: Path) -> dict[str, Any] | None:
    """Returns a labelme file's class `names` and the path of its `image`, or None for a JSON file of another kind."""
    if file.stat().st_size and not mentions(file, "shapes", "version", "imagepath", "imagedata"):
        return None
    content = read_object(file)
    if "shapes" not in content and "imagepath" not in content:
        return None
    try:
        names = sorted({_label(shape) for shape in content["shapes"]})
    except MALFORMED as error:
        raise InputError(f"{file} is not labelme JSON as expected: each of its shapes needs a label.") from error
    return {"names": names, "image": str(content.get("imagepath"))}


def _label(shape: dict[str, Any]) -> str:
    return text_of(shape["label"], "a shape's label")


def _embedded_or_only(images: list[Path], file: Path) -> Path | Embedded:
    """Returns the image inside a JSON file, or else the only one of `images`. Raises ValueError if there is neither."""
    content = read_object(file)
    if content.get("imagedata"):
        return Embedded(f"the imageData of {file.name}", base64.b64decode(content["imagedata"]))
    if len(images) != 1:
        raise ValueError(f"it holds no imageData, and the export has {len(images)} images {content.get('imagepath')!r}")
    return images[0]


def _shapes(file: Path, image_size: Size) -> tuple[Size, list[Shape]]:
    """Returns the size that a file gives for its image, and its shapes in their order."""
    content = read_object(file)
    size = declared_size(content.get("imageheight"), content.get("imagewidth"), image_size)
    shapes = []
    for shape in content["shapes"]:
        form = (shape.get("shape_type") or "polygon").lower()
        points = points_of(shape["points"], size)
        if form == "rectangle":
            kind = "box"
        elif form == "polygon" and len(points) < 3:
            kind = "empty"
        else:
            kind = "outline"
        pixels = functools.partial(_pixels, form, points, shape.get("mask"), size)
        outside = lies_outside(_extent(form, points), size)
        shapes.append(Shape(_label(shape), pixels, kind, outside=outside))
    return size, shapes


def _extent(form: str, points: np.ndarray) -> np.ndarray:
    """Returns points [count, 2] that reach as far as a shape does. Only a circle reaches beyond its own points."""
    if form != "circle":
        return points
    centre, on_edge = points
    radius = math.dist(centre, on_edge)
    return np.array([centre - radius, centre + radius])


def _pixels(form: str, points: np.ndarray, mask: str | None, size: Size) -> np.ndarray:
    """Returns bool [height, width] with a shape drawn as labelme does. `mask` is the base64 image of a mask shape."""
    canvas = Image.new("L", size[::-1])
    draw = ImageDraw.Draw(canvas)
    xy = [(x, y) for x, y in points.tolist()]

    def draw_disc(x: float, y: float, radius: float) -> None:
        draw.ellipse([x - radius, y - radius, x + radius, y + radius], outline=1, fill=1)

    if form in ("polygon", "rotation", "oriented_rectangle", "quadrilateral"):
        draw.polygon(xy, outline=1, fill=1)
    elif form == "rectangle":
        draw.rectangle([*points.min(axis=0), *points.max(axis=0)], outline=1, fill=1)
    elif form in ("line", "linestrip"):
        draw.line(xy, fill=1, width=_LINE_WIDTH, joint="curve")
    elif form == "circle":  # Its points are the centre and one on the edge.
        radius = math.dist(*xy)
        draw_disc(*xy[0], radius)
    elif form in ("point", "points"):
        for x, y in xy:
            draw_disc(x, y, _POINT_RADIUS)
    elif form == "mask" and mask:
        patch = read_image(Embedded("an embedded mask", base64.b64decode(mask))).pixels.any(axis=-1)
        left, top = xy[0]
        canvas.paste(Image.fromarray(patch.astype(np.uint8)), (round(left), round(top)))
    else:
        raise ValueError(f"a shape has the type {form!r}, which cannot be drawn")
    return np.asarray(canvas, bool)


class FormatWriter(Writer):
    """Copies each photo, and writes a JSON file with its polygons beside it."""

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        name = self.copy_photo(photo, "")
        shapes = [
            {
                "label": self.classes[channel].name,
                "points": points.tolist(),
                "group_id": None,
                "shape_type": "polygon",
                "description": "",
                "flags": {},
            }
            for channel, points in trace(channels, self.objects, on_pixels=True)
        ]
        height, width = channels.shape
        content = {
            "version": "5.0.1",
            "flags": {},
            "shapes": shapes,
            "imagePath": name.name,
            "imageData": None,
            "imageHeight": height,
            "imageWidth": width,
        }
        file = self.folder / name.with_suffix(".json")
        write_json(file, content)
        return file
