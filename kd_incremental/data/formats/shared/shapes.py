"""The shapes that labelling tools draw: polygons, boxes, ellipses, lines, and patches of pixels."""

import functools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from kd_incremental.data.io.images import MAX_PIXELS, Embedded, opened

MAX_POINTS = 1_000_000
MAX_REACH = 10
"""How many times the image's longer side a coordinate may be. A shape with a larger one is refused."""
Size = tuple[int, int]
"""Height and width."""
# People click a little beyond the edge to take in all of an object. This is how far, as a share of the image's side.
_USUAL_OVERHANG = 0.1
_MIN_STROKE_WIDTH = 3
_STROKE_WIDTHS_IN_A_SIDE = 500  # Strokes on a large photo are wider, so that they outlast its shrinking.


class Shape(NamedTuple):
    """One labelled region of an image."""

    name: str
    """The name of its class."""
    pixels: Callable[[], np.ndarray]
    """Returns bool [height, width]. It is a function so that only one shape is in memory at a time."""
    kind: str = "outline"
    """One of: outline; box; crowd; brush, which is marked as a crowd but is an object; nameless; line; empty."""
    area: float = 0
    """Smaller shapes are painted over larger ones. Among equals the later wins, so 0 for all keeps their order."""
    outside: bool = False
    """Whether it lies outside the image, wholly or by far."""
    stroke: Callable[[], np.ndarray] | None = None
    """For an open line, what takes the place of `pixels` under `--strokes`."""


def points_of(numbers: Any, size: Size) -> np.ndarray:
    """Returns numbers that alternate x and y, flat or nested, as float [points, 2].

    Raises ValueError for too many points, a point far outside the image, or a very long outline, since rasterisers
    take time and memory by an outline's length.
    """
    points = np.asarray(numbers, np.float64)
    if points.size % 2 or points.size > 2 * MAX_POINTS:
        raise ValueError(f"a shape has {points.size} numbers; it needs pairs of x and y, and at most {MAX_POINTS}")
    points = points.reshape(-1, 2)
    if not np.all(np.abs(points) <= MAX_REACH * max(size)):
        raise ValueError(f"a shape has a point far outside the image of {size[1]}x{size[0]} pixels")
    if np.abs(np.diff(points, axis=0)).sum() > MAX_PIXELS / 10:
        raise ValueError(f"an outline is longer than the limit of {MAX_PIXELS // 10} pixels")
    return points


def lies_outside(points: np.ndarray, size: Size) -> bool:
    """Returns whether the box around points [count, 2] misses the image, or reaches far beyond one of its edges."""
    if not len(points):
        return False
    sides = np.array(size[::-1])
    lowest = points.min(axis=0)
    highest = points.max(axis=0)
    misses_image = np.any(lowest > sides) or np.any(highest < 0)
    overhang = np.maximum(-lowest, highest - sides)
    return bool(misses_image or np.any(overhang > _USUAL_OVERHANG * sides))


def polygon_shape(name: str, polygons: Iterable[np.ndarray], size: Size, kind: str = "outline") -> Shape:
    """Returns the union of polygons, each [points, 2], by COCO's rasteriser. It is `empty` if none has three points."""
    from pycocotools import mask as coco

    with_area = [points for points in polygons if len(points) >= 3]
    if not with_area:
        return empty_shape(name, size)
    flat = [points.ravel().tolist() for points in with_area]
    shape = rle_shape(name, coco.merge(coco.frPyObjects(flat, *size)), kind)
    return shape._replace(outside=any(lies_outside(points, size) for points in with_area))


def empty_shape(name: str, size: Size) -> Shape:
    """Returns a shape that covers no pixel."""
    return Shape(name, lambda: np.zeros(size, bool), "empty")


def shape_without_area(name: str, form: str, size: Size) -> Shape:
    """Returns an `empty` shape if `form` is a tool's word for points or the like, or raises ValueError."""
    if not re.fullmatch(r"points?|(poly)?line|skeleton|graph|cuboid(_2d)?", form):
        raise ValueError(f"a shape has the type {form!r}, which cannot be drawn")
    return empty_shape(name, size)


def line_shape(name: str, lines: Sequence[np.ndarray], size: Size) -> Shape:
    """Returns the shape of open lines, each [points, 2]. It covers pixels only under `--strokes`."""
    with_length = [points for points in lines if len(points) >= 2]
    if not with_length:
        return empty_shape(name, size)
    return empty_shape(name, size)._replace(
        kind="line",
        outside=lies_outside(np.concatenate(with_length), size),
        stroke=functools.partial(_stroke_pixels, with_length, size),
    )


def _stroke_pixels(lines: Sequence[np.ndarray], size: Size) -> np.ndarray:
    """Returns bool [height, width] with the lines drawn a few pixels wide."""
    width = max(_MIN_STROKE_WIDTH, round(max(size) / _STROKE_WIDTHS_IN_A_SIDE))
    canvas = Image.new("1", size[::-1])
    draw = ImageDraw.Draw(canvas)
    for points in lines:
        draw.line([(x, y) for x, y in points.round().tolist()], fill=1, width=width, joint="curve")
    return np.asarray(canvas)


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


def patch_shape(name: str, patch: Callable[[], np.ndarray], left: int, top: int, patch_size: Size, size: Size) -> Shape:
    """Returns the shape of the bool array that `patch` gives, placed at `left` and `top`, and cut to the image."""

    def pixels() -> np.ndarray:
        canvas = Image.new("1", size[::-1])
        canvas.paste(Image.fromarray(patch()), (left, top))
        return np.asarray(canvas)

    height, width = patch_size
    corners = points_of([left, top, left + width, top + height], size)
    return Shape(name, pixels, outside=lies_outside(corners, size))


def coverage_of(picture: Embedded) -> np.ndarray:
    """Returns uint8 [height, width], how much a painted picture covers each pixel: its alpha, or else its grey."""
    with opened(picture) as image:
        coverage = image.convert("RGBA").getchannel("A") if image.has_transparency_data else image.convert("L")
        return np.asarray(coverage)


def rle_shape(name: str, rle: dict[str, Any], kind: str) -> Shape:
    """Returns the shape of a compressed run-length code of pycocotools. One from a file must pass `checked_rle`."""
    from pycocotools import mask as coco

    warnings.filterwarnings("ignore", category=DeprecationWarning, module="pycocotools")
    return Shape(name, lambda: coco.decode(rle).view(bool), kind, float(coco.area(rle)))
