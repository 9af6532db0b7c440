"""Samples whose mask is drawn from shapes. docs/layouts.md says how overlaps, crowds and boxes are treated."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.images import MAX_PIXELS, Embedded, read_image
from kd_incremental.data.samples import Decoded, Reading, join

MAX_POINTS = 1_000_000
MAX_SHAPES = 100_000
Size = tuple[int, int]
# What reading a value of the wrong type, or a missing one, raises.
MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)

_BOX_REMARKS = {
    "void": "boxes have no outline, and are left out of training and scoring. --boxes=fill takes them as outlines.",
    "fill": "boxes are filled as if they were outlines. --boxes=void leaves them out of training and scoring.",
    "skip": "boxes have no outline, and count as background.",
}
_REMARKS = {
    "crowd": "crowd regions are left out of training and scoring. --crowds=object takes them as objects.",
    "brush": "masks are marked iscrowd, as some tools mark every brush mask or shape with a hole, and are taken as "
    "objects. --crowds=void leaves them out.",
    "nameless": "regions have no class, and are left out of training and scoring.",
    "empty": "shapes are points or lines, or have too few points to cover a pixel.",
}


class Shape(NamedTuple):
    name: str
    pixels: Callable[[], np.ndarray]
    """bool [height, width]. Called once, so that only one shape is in memory at a time."""
    kind: str = "outline"
    """Or box, crowd, brush, nameless, or empty."""
    area: float = 0
    """Smaller shapes are painted over larger ones. Among equals, the later one wins."""


@dataclass(frozen=True)
class Outlined:
    id: str
    files: Sequence[Path]
    """The file with the shapes comes first."""
    image: Callable[[], Path | Embedded]
    shapes: Callable[[Size], tuple[Size, Sequence[Shape]]]
    """From the upright image's size to the size that was drawn on, and the shapes."""
    boxes: str
    context: str = ""
    """What else decides the mask. A cache serves only while it stays the same."""

    def decode(self, reading: Reading) -> Decoded:
        try:
            file = self.image()
            picture = read_image(file)
            upright = picture.pixels.shape[0], picture.pixels.shape[1]
            swapped = reading.orientation == "stored" and picture.orientation >= 5
            size, shapes = self.shapes((upright[1], upright[0]) if swapped else upright)
            if sorted(size) != sorted(upright):
                raise ValueError(
                    f"it is labelled as {size[1]}x{size[0]} pixels, but {file} is {upright[1]}x{upright[0]}"
                )
            mask, remarks = _paint(shapes, size, reading, self.boxes)
        except MALFORMED as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:400]
            raise InputError(f"{self.files[0]} ({self.id}): {reason}") from error
        decoded = join(file, picture, self.files[0], mask, reading, turned=False)
        return decoded._replace(remarks=(*decoded.remarks, *remarks))


def _paint(shapes: Sequence[Shape], size: Size, reading: Reading, boxes: str) -> tuple[np.ndarray, list[str]]:
    if len(shapes) > MAX_SHAPES:
        raise ValueError(f"it has more than the limit of {MAX_SHAPES} shapes")
    rules = reading.rules
    remarks = []
    mask = np.full(size, rules.meaning("background"), np.uint8)
    painted = np.zeros(size, bool)

    def is_void(shape: Shape) -> bool:
        return shape.kind in ("crowd", "nameless") or (shape.kind, boxes) == ("box", "void")

    for shape in sorted(shapes, key=lambda shape: (not is_void(shape), -shape.area)):
        if shape.kind != "outline":
            remarks.append(_BOX_REMARKS[boxes] if shape.kind == "box" else _REMARKS[shape.kind])
        if shape.kind == "empty" or (shape.kind, boxes) == ("box", "skip"):
            continue
        pixels = shape.pixels()
        value = VOID if is_void(shape) else rules.meaning(shape.name)
        if not is_void(shape):
            if np.any(painted[pixels] & (mask[pixels] != value)):
                winner = "smaller" if shape.area else "later"
                remarks.append(f"shapes overlap one of another class; the {winner} one wins.")
            painted |= pixels
        mask[pixels] = value
    return mask, remarks if shapes else ["images have no shape, and are all background."]


def points_of(numbers: Any, size: Size) -> np.ndarray:
    """[points, 2] as x and y. Rasterisers take time and memory by an outline's length, so that is bounded."""
    points = np.asarray(numbers, np.float64)
    if points.size % 2 or points.size > 2 * MAX_POINTS:
        raise ValueError(f"a shape has {points.size} numbers; it needs pairs of x and y, and at most {MAX_POINTS}")
    points = points.reshape(-1, 2)
    if not np.all(np.abs(points) <= 10 * max(size)):
        raise ValueError(f"a shape has a point far outside the image of {size[1]}x{size[0]} pixels")
    if np.abs(np.diff(points, axis=0)).sum() > MAX_PIXELS / 10:
        raise ValueError(f"an outline is longer than the limit of {MAX_PIXELS // 10} pixels")
    return points


def polygon_shape(name: str, polygons: Iterable[np.ndarray], size: Size, kind: str = "outline") -> Shape:
    """The union of polygons, by COCO's own rasteriser."""
    from pycocotools import mask as coco

    flat = [points.ravel().tolist() for points in polygons if len(points) >= 3]
    if not flat:
        return Shape(name, lambda: np.zeros(size, bool), "empty")
    return coded_shape(name, coco.merge(coco.frPyObjects(flat, *size)), kind)


def shape_without_area(name: str, form: str, size: Size) -> Shape:
    if not re.fullmatch(r"points?|(poly)?line|skeleton|graph|cuboid(_2d)?", form):
        raise ValueError(f"a shape has the type {form!r}, which cannot be drawn")
    return polygon_shape(name, [], size)


def box_shape(name: str, left: float, top: float, width: float, height: float, size: Size, kind: str = "box") -> Shape:
    corners = [left, top, left + width, top, left + width, top + height, left, top + height]
    return polygon_shape(name, [points_of(corners, size)], size, kind)


def turned_box(
    x: float, y: float, width: float, height: float, degrees: float, about: tuple[float, float] = (0, 0)
) -> np.ndarray:
    """The corners of a box that is turned clockwise. `about` is the pivot, in shares of its width and height."""
    corners = (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) - about) * (width, height)
    return _turned(corners, degrees) + np.multiply(about, (width, height)) + (x, y)


def oval_points(*numbers: float, degrees: float) -> np.ndarray:
    """The outline of an ellipse, from the x and y of its centre and its two radii."""
    angles = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    return _turned(np.stack([np.cos(angles), np.sin(angles)], axis=1) * numbers[2:], degrees) + numbers[:2]


def _turned(points: np.ndarray, degrees: float) -> np.ndarray:
    cos = math.cos(math.radians(degrees))
    sin = math.sin(math.radians(degrees))
    return points @ np.array([[cos, sin], [-sin, cos]])


def patch_shape(name: str, patch: Callable[[], np.ndarray], left: int, top: int, size: Size, area: float = 0) -> Shape:
    """A small bool picture at its place in the image. What lies outside is cut off."""

    def pixels() -> np.ndarray:
        canvas = Image.new("1", size[::-1])
        canvas.paste(Image.fromarray(patch()), (left, top))
        return np.asarray(canvas)

    points_of([left, top], size)  # Refuses a place far outside.
    return Shape(name, pixels, area=area)


def coded_shape(name: str, code: dict[str, Any], kind: str) -> Shape:
    from pycocotools import mask as coco

    warnings.filterwarnings("ignore", category=DeprecationWarning, module="pycocotools")
    return Shape(name, lambda: coco.decode(code).view(bool), kind, float(coco.area(code)))
