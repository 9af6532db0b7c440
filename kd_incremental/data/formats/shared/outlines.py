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
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.images import MAX_PIXELS, Embedded, read_image, swaps_sides
from kd_incremental.data.samples import Decoded, Reading, fit_mask_to_image

MAX_POINTS = 1_000_000
MAX_SHAPES = 100_000
Size = tuple[int, int]
"""Height and width."""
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
    """One labelled region of an image."""

    name: str
    """The name of its class."""
    pixels: Callable[[], np.ndarray]
    """Returns bool [height, width]. It is a function so that only one shape is in memory at a time."""
    kind: str = "outline"
    """One of: outline; box; crowd; brush, which is marked as a crowd but is an object; nameless; empty."""
    area: float = 0
    """Smaller shapes are painted over larger ones. Among equals the later wins, so 0 for all keeps their order."""


@dataclass(frozen=True)
class Outlined:
    """A sample whose mask is drawn from shapes."""

    id: str
    files: Sequence[Path]
    """The file with the shapes comes first."""
    image: Callable[[], Path | Embedded]
    """Returns the image's file. It may raise ValueError, which is then reported with the other samples' problems."""
    shapes: Callable[[Size], tuple[Size, Sequence[Shape]]]
    """Takes the image's size, and returns the size that the labels were drawn on, and the shapes."""
    boxes: str
    """What becomes of boxes: void, fill or skip."""
    context: str = ""
    """Whatever else decides the mask. It goes into the cache's digest."""

    def decode(self, reading: Reading) -> Decoded:
        """Returns the image, and a mask with the shapes painted on the background."""
        try:
            image_file = self.image()
            picture = read_image(image_file)
            height, width = picture.pixels.shape[:2]
            drawn_sideways = reading.orientation == "stored" and swaps_sides(picture.orientation)
            image_size = (width, height) if drawn_sideways else (height, width)
            size, shapes = self.shapes(image_size)
            if not same_sides(size, image_size):
                raise ValueError(f"it is labelled as {size[1]}x{size[0]} pixels, but {image_file} is {width}x{height}")
            mask, remarks = _paint(shapes, size, reading, self.boxes)
        except MALFORMED as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:400]
            raise InputError(f"{self.files[0]} ({self.id}): {reason}") from error
        decoded = fit_mask_to_image(image_file, picture, self.files[0], mask, reading, mask_is_upright=False)
        return decoded._replace(remarks=(*decoded.remarks, *remarks))


def box_treatment(config: DataConfig, default: str) -> str:
    """Returns `--boxes`, which is void, fill or skip, with the format's `default` in place of auto."""
    return default if config.boxes == "auto" else config.boxes


def same_sides(first: Size, second: Size) -> bool:
    """Returns whether two sizes are equal, or would be after a quarter turn."""
    return sorted(first) == sorted(second)


def declared_size(height: Any, width: Any, image_size: Size) -> Size:
    """Returns the size that a label file gives for its image. A side that it leaves out is taken from `image_size`."""
    return int(height or image_size[0]), int(width or image_size[1])


def _paint(shapes: Sequence[Shape], size: Size, reading: Reading, boxes: str) -> tuple[np.ndarray, list[str]]:
    """Returns the uint8 mask of the shapes, and warnings for `Decoded.remarks`.

    Void shapes are painted first, and then the others from the largest to the smallest.
    """
    if len(shapes) > MAX_SHAPES:
        raise ValueError(f"it has more than the limit of {MAX_SHAPES} shapes")
    rules = reading.rules
    mask = np.full(size, rules.undrawn, np.uint8)
    if not shapes:
        return mask, [] if rules.strokes else ["images have no shape, and are all background."]

    def is_void(shape: Shape) -> bool:
        return shape.kind in ("crowd", "nameless") or (shape.kind == "box" and boxes == "void")

    largest_first = sorted(shapes, key=lambda shape: -shape.area)
    void_shapes = [shape for shape in largest_first if is_void(shape)]
    class_shapes = [shape for shape in largest_first if not is_void(shape)]
    remarks = []
    has_class = np.zeros(size, bool)
    for shape in void_shapes + class_shapes:
        if shape.kind != "outline":
            remarks.append(_BOX_REMARKS[boxes] if shape.kind == "box" else _REMARKS[shape.kind])
        if shape.kind == "empty" or (shape.kind == "box" and boxes == "skip"):
            continue
        pixels = shape.pixels()
        if is_void(shape):
            mask[pixels] = VOID
            continue
        value = rules.meaning(shape.name)
        if np.any(has_class[pixels] & (mask[pixels] != value)):
            winner = "smaller" if shape.area else "later"
            remarks.append(f"shapes overlap one of another class; the {winner} one wins.")
        has_class |= pixels
        mask[pixels] = value
    return mask, remarks


def points_of(numbers: Any, size: Size) -> np.ndarray:
    """Returns numbers that alternate x and y, flat or nested, as float [points, 2].

    Raises ValueError for too many points, a point far outside the image, or a very long outline, since rasterisers
    take time and memory by an outline's length.
    """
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
    """Returns the union of polygons, each [points, 2], by COCO's rasteriser. It is `empty` if none has three points."""
    from pycocotools import mask as coco

    flat = [points.ravel().tolist() for points in polygons if len(points) >= 3]
    if not flat:
        return Shape(name, lambda: np.zeros(size, bool), "empty")
    return rle_shape(name, coco.merge(coco.frPyObjects(flat, *size)), kind)


def shape_without_area(name: str, form: str, size: Size) -> Shape:
    """Returns an `empty` shape if `form` is a tool's word for points, lines or the like, or raises ValueError."""
    if not re.fullmatch(r"points?|(poly)?line|skeleton|graph|cuboid(_2d)?", form):
        raise ValueError(f"a shape has the type {form!r}, which cannot be drawn")
    return polygon_shape(name, [], size)


def box_shape(name: str, left: float, top: float, width: float, height: float, size: Size, kind: str = "box") -> Shape:
    """Returns the shape of an upright rectangle, whose place and sides are in pixels."""
    corners = [left, top, left + width, top, left + width, top + height, left, top + height]
    return polygon_shape(name, [points_of(corners, size)], size, kind)


def rotated_box(
    left: float, top: float, width: float, height: float, degrees: float, about: tuple[float, float] = (0, 0)
) -> np.ndarray:
    """Returns the corners [4, 2] of a box rotated clockwise. `about` is the pivot, in shares of width and height."""
    unit_square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    corners_from_pivot = (unit_square - about) * (width, height)
    pivot_in_box = np.multiply(about, (width, height))
    return _rotated(corners_from_pivot, degrees) + pivot_in_box + (left, top)


def ellipse_points(x: float, y: float, radius_x: float, radius_y: float, degrees: float) -> np.ndarray:
    """Returns points [128, 2] on an ellipse with the centre (x, y), rotated clockwise."""
    angles = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    unit_circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return _rotated(unit_circle * (radius_x, radius_y), degrees) + np.array([x, y])


def _rotated(points: np.ndarray, degrees: float) -> np.ndarray:
    """Returns points [count, 2] rotated about the origin, clockwise in an image, whose y runs downwards."""
    cos = math.cos(math.radians(degrees))
    sin = math.sin(math.radians(degrees))
    return points @ np.array([[cos, sin], [-sin, cos]])


def patch_shape(name: str, patch: Callable[[], np.ndarray], left: int, top: int, size: Size, area: float = 0) -> Shape:
    """Returns the shape of the bool array that `patch` gives, placed at `left` and `top`, and cut to the image."""

    def pixels() -> np.ndarray:
        canvas = Image.new("1", size[::-1])
        canvas.paste(Image.fromarray(patch()), (left, top))
        return np.asarray(canvas)

    points_of([left, top], size)  # Refuses a place far outside.
    return Shape(name, pixels, area=area)


def rle_shape(name: str, rle: dict[str, Any], kind: str) -> Shape:
    """Returns the shape of a compressed run-length code of pycocotools. One from a file must pass `checked_rle`."""
    from pycocotools import mask as coco

    warnings.filterwarnings("ignore", category=DeprecationWarning, module="pycocotools")
    return Shape(name, lambda: coco.decode(rle).view(bool), kind, float(coco.area(rle)))
