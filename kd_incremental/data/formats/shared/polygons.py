"""Tracing a mask as polygons that people can edit: one for each connected part, with few points."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import contourpy
import numpy as np
import scipy.ndimage
import scipy.spatial
import shapely
from PIL import Image, ImageDraw

from kd_incremental.data.formats.shared.shapes import polygon_shape

Polygon = tuple[int, np.ndarray]
"""A channel, and points [count, 2] as x and y."""
_MIN_PIXEL_AGREEMENT = 0.99
_FINEST_TOLERANCE = 0.2  # In pixels.
_NO_OBJECT = -1


class _Part(NamedTuple):
    """A connected region of one channel."""

    area: float
    """The area inside its outer ring, holes included."""
    channel: int
    rings: list[np.ndarray]
    """Its outer ring, followed by those of its holes. Each is [count, 2], and ends with its first point."""


def trace(channels: np.ndarray, objects: Sequence[int], on_pixels: bool = False) -> list[Polygon]:
    """Returns a polygon for each connected part of each object, larger parts first.

    The polygons are simplified, less and less, until drawing them gives back 99% of the image's pixels.

    Args:
        channels: int [height, width], the predicted channel of each pixel.
        objects: The channels to trace.
        on_pixels: Whether an outline runs through the part's outermost pixels, as labelme draws it. Otherwise it
            runs between pixels, whose corners are whole numbers.
    """
    parts = sorted(_parts(channels, objects, on_pixels), key=lambda part: -part.area)
    expected = np.where(np.isin(channels, objects), channels, _NO_OBJECT)
    tolerance = max(max(channels.shape) / 400, 1)
    while True:
        polygons = []
        for part in parts:
            rings = [_simplified(ring, tolerance) for ring in part.rings]
            polygons.append((part.channel, _with_holes_joined(rings)))
        if tolerance < _FINEST_TOLERANCE:
            return polygons
        if np.mean(_rasterise(polygons, channels.shape, on_pixels) == expected) >= _MIN_PIXEL_AGREEMENT:
            return polygons
        tolerance *= 0.6


def _parts(channels: np.ndarray, objects: Sequence[int], on_pixels: bool) -> Iterator[_Part]:
    """Yields the connected parts of the channels in `objects`, with their exact outlines."""
    boxes = scipy.ndimage.find_objects(channels.astype(np.int32) + 1)  # It ignores the value 0.
    # Between a pixel inside, which is 1, and one outside, 0.5 lies half way and 0.99 all but on the one inside.
    contour_level = 0.99 if on_pixels else 0.5
    for channel, box in enumerate(boxes):
        if box is None or channel not in objects:
            continue
        rows, columns = box
        inside = np.pad(channels[box] == channel, 1)
        origin = np.array([columns.start, rows.start]) - 1  # The x and y of the padded box's first pixel.
        tracer = contourpy.contour_generator(z=inside, fill_type="OuterOffset")
        for points, ring_starts in zip(*tracer.filled(contour_level, 2), strict=True):
            points = np.round(points + origin) if on_pixels else points + origin + 0.5
            rings = np.split(points, ring_starts[1:-1])
            yield _Part(shapely.Polygon(rings[0]).area, channel, rings)


def _simplified(ring: np.ndarray, tolerance: float) -> np.ndarray:
    """Returns a closed ring simplified to within `tolerance` pixels, without its repeated last point.

    A ring that would keep fewer than three points is not simplified.
    """
    points = shapely.get_coordinates(shapely.LinearRing(ring).simplify(tolerance))[:-1]
    return points if len(points) >= 3 else ring[:-1]


def _with_holes_joined(rings: list[np.ndarray]) -> np.ndarray:
    """Returns an outer ring and the rings of its holes as one polygon.

    The tools' polygons have no holes, so each hole is reached along a slit of no width, from the nearest point.
    """
    outline, *holes = rings
    gaps = []
    for hole in holes:
        distances, _ = scipy.spatial.KDTree(outline).query(hole)
        gaps.append(distances.min())
    for index in np.argsort(gaps):
        hole = holes[index]
        distances, nearest = scipy.spatial.KDTree(outline).query(hole)
        on_hole = int(distances.argmin())
        on_outline = nearest[on_hole]
        around_hole = [hole[on_hole:], hole[: on_hole + 1]]
        outline = np.concatenate([outline[: on_outline + 1], *around_hole, outline[on_outline:]])
    return outline


def _rasterise(polygons: list[Polygon], size: tuple[int, ...], on_pixels: bool) -> np.ndarray:
    """Returns the channel of each pixel, or `_NO_OBJECT`, as labelme (`on_pixels`) or COCO would draw the polygons."""
    height, width = size
    if on_pixels:
        canvas = Image.new("I", (width, height), _NO_OBJECT)
        for channel, points in polygons:
            ImageDraw.Draw(canvas).polygon(points.ravel().tolist(), outline=channel, fill=channel)
        return np.asarray(canvas)
    outlines_by_channel: dict[int, list[np.ndarray]] = {}
    for channel, points in polygons:
        outlines_by_channel.setdefault(channel, []).append(points)
    drawn = np.full(size, _NO_OBJECT, np.int16)
    for channel, outlines in outlines_by_channel.items():
        drawn[polygon_shape("", outlines, (height, width)).pixels()] = channel
    return drawn
