"""From a mask to polygons that people can edit: one for each separate part, with few points."""

from collections.abc import Iterator, Sequence

import contourpy
import numpy as np
import scipy.ndimage
import scipy.spatial
import shapely
from PIL import Image, ImageDraw

from kd_incremental.data.formats.shared.outlines import polygon_shape

Polygon = tuple[int, np.ndarray]
"""A channel, and points [count, 2] as x and y."""
_LEAST_KEPT = 0.99


def trace(channels: np.ndarray, objects: Sequence[int], on_pixels: bool = False) -> list[Polygon]:
    """The simplest outlines that keep 99% of the pixels, larger parts first.

    An outline runs between pixels, whose corners are whole numbers. With `on_pixels` it runs through the part's own
    outermost pixels, as labelme draws it.
    """
    parts = sorted(_parts(channels, objects, on_pixels), key=lambda part: -part[0])
    expected = np.where(np.isin(channels, objects), channels, -1)
    tolerance = max(max(channels.shape) / 400, 1)
    while True:
        polygons = [(channel, _joined([_simplified(ring, tolerance) for ring in rings])) for _, channel, rings in parts]
        if tolerance < 0.2 or np.mean(_drawn(polygons, channels.shape, on_pixels) == expected) >= _LEAST_KEPT:
            return polygons
        tolerance *= 0.6


def _parts(
    channels: np.ndarray, objects: Sequence[int], on_pixels: bool
) -> Iterator[tuple[float, int, list[np.ndarray]]]:
    """Each part's area, its channel, and its outer ring followed by those of its holes."""
    for channel, box in enumerate(scipy.ndimage.find_objects(channels.astype(np.int32) + 1)):
        if box is None or channel not in objects:
            continue
        inside = np.pad(channels[box] == channel, 1)
        corner = np.array([box[1].start, box[0].start]) - 1
        tracer = contourpy.contour_generator(z=inside, fill_type="OuterOffset")
        for points, starts in zip(*tracer.filled(0.99 if on_pixels else 0.5, 2), strict=True):
            points = np.round(points + corner) if on_pixels else points + corner + 0.5
            rings = np.split(points, starts[1:-1])
            yield shapely.Polygon(rings[0]).area, channel, rings


def _simplified(ring: np.ndarray, tolerance: float) -> np.ndarray:
    """A closed ring as at least three points, without the repeated last one."""
    points = shapely.get_coordinates(shapely.LinearRing(ring).simplify(tolerance))[:-1]
    return points if len(points) >= 3 else ring[:-1]


def _joined(rings: list[np.ndarray]) -> np.ndarray:
    """One polygon. The tools have no holes, so each is reached along a slit of no width, from the nearest point."""
    outer = rings[0]
    holes = rings[1:]
    gaps = [scipy.spatial.KDTree(outer).query(hole)[0].min() for hole in holes]
    for hole in (holes[place] for place in np.argsort(gaps)):
        distances, nearest = scipy.spatial.KDTree(outer).query(hole)
        start = int(distances.argmin())
        outer = np.concatenate([outer[: nearest[start] + 1], hole[start:], hole[: start + 1], outer[nearest[start] :]])
    return outer


def _drawn(polygons: list[Polygon], size: tuple[int, ...], on_pixels: bool) -> np.ndarray:
    if on_pixels:
        canvas = Image.new("I", (size[1], size[0]), -1)
        for channel, points in polygons:
            ImageDraw.Draw(canvas).polygon(points.ravel().tolist(), outline=channel, fill=channel)
        return np.asarray(canvas)
    result = np.full(size, -1, np.int16)
    for channel in dict.fromkeys(channel for channel, _ in polygons):
        result[polygon_shape("", [points for k, points in polygons if k == channel], (size[0], size[1])).pixels()] = (
            channel
        )
    return result
