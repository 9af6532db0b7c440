"""Large images: shrinking them, or cutting them into overlapping tiles, which bounds a model's memory."""

import contextlib
import itertools
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image

WHOLE_PIXELS = 3_000_000
TILE = 1280
# Context on each side of a tile. With TILE it is a multiple of every stride, so tiles share one grid.
MARGIN = 224
WHOLE_SIDE = 896
"""DINOv2 takes a square of this side in one piece. Attention costs the square of the area."""
PIXEL_TILE = 2 * WHOLE_SIDE
"""A model with a pixel stage takes a square of this side in one piece. Its encoder sees a shrunk copy."""
# Two small images at a time keep the cores busier than one, whose operations are too short to share out.
IMAGES_AT_ONCE = 2
_SMALL_PIXELS = 500_000
_ONE_LARGE = threading.Lock()

Window = tuple[slice, slice]


class Tile(NamedTuple):
    """One of the overlapping parts in which a large image is read."""

    seen: Window
    """The part of the image that the model gets."""
    kept: Window
    """The part of that which counts. Each pixel is kept in one tile."""


def tiles_of(shape: tuple[int, ...]) -> list[Tile]:
    """Returns the tiles in which a DeepLab reads an image of that height and width: one, unless it is large."""
    height, width = shape[:2]
    if height * width <= WHOLE_PIXELS:
        whole = slice(0, height), slice(0, width)
        return [Tile(whole, whole)]
    return [Tile((r[0], c[0]), (r[1], c[1])) for r in _spans(height) for c in _spans(width)]


def _spans(size: int) -> Iterator[tuple[slice, slice]]:
    for start in range(0, size, TILE):
        before = min(start, MARGIN)
        yield slice(start - before, start + TILE + MARGIN), slice(before, before + TILE)


def equal_tiles(shape: tuple[int, ...], side: int, overlap: int) -> list[Tile]:
    """Returns tiles of one size, which overlap by at least `overlap`. The last of a row is moved back inside."""

    def spans(size: int) -> Iterator[tuple[slice, slice]]:
        starts = [*range(0, size - side, max(side - overlap, 1)), max(size - side, 0)]
        cuts = [0, *((start + side + following) // 2 for start, following in itertools.pairwise(starts)), size]
        for start, (first, last) in zip(starts, itertools.pairwise(cuts), strict=True):
            yield slice(start, min(start + side, size)), slice(first - start, last - start)

    return [Tile((r[0], c[0]), (r[1], c[1])) for r in spans(shape[0]) for c in spans(shape[1])]


def one_large_image_at_a_time(shape: tuple[int, ...]) -> contextlib.AbstractContextManager[object]:
    """Lets only one thread at a time run a model on a large image."""
    return _ONE_LARGE if shape[0] * shape[1] > _SMALL_PIXELS else contextlib.nullcontext()


def working_shape(shape: tuple[int, ...], longest: int | None) -> tuple[int, int]:
    """Returns the height and width at which a model with that working size sees an image."""
    side = max(shape[:2])
    longest = min(longest or side, side)
    return max((shape[0] * longest + side // 2) // side, 1), max((shape[1] * longest + side // 2) // side, 1)


def shrunk(image: np.ndarray, labels: np.ndarray, longest: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns an image and its labels at a working size."""
    return resized(image, labels, working_shape(labels.shape, longest))


def resized(image: np.ndarray, labels: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Returns an image and its labels at that height and width."""
    return resized_image(image, shape), resized_labels(labels, shape)


def resized_image(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if shape == image.shape[:2]:
        return image
    return np.asarray(Image.fromarray(image).resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def resized_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Returns the labels by the nearest neighbour, which gives the same whether classes merge before or after."""
    if shape == labels.shape:
        return labels
    picture = Image.fromarray(labels.astype(np.uint8)).resize((shape[1], shape[0]), Image.Resampling.NEAREST)
    return np.asarray(picture, labels.dtype)
