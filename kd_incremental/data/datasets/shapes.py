"""Coloured shapes on clutter, drawn in code.

Each of the last two classes shares its hue with an early one, and most images hold one class only.
So the last step sees few old objects, and a model that leans on colour forgets them.
"""

import colorsys
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from kd_incremental.core.classes import VOID, numbered
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.images import encode_png
from kd_incremental.data.samples import Decoded, Generated, Source, color_rules

SIZE = 65
_IMAGE_COUNTS = (840, 210)  # For split 0, which is train, and split 1, which is val.
_OTHER_CLASS_CHANCE = 0.04  # That a shape's class is random, and not the one of its image.
_VOID_LINE_LEVEL = 1.06  # A shape's void line lies where its function is between 1 and this.

# Each shape's hue, and a function that is below 1 inside it.
_SHAPES: dict[str, tuple[float, Callable[[np.ndarray, np.ndarray], np.ndarray]]] = {
    "circle": (0.0, np.hypot),
    "square": (0.6, lambda x, y: 1.2 * np.maximum(abs(x), abs(y))),
    "triangle": (0.33, lambda x, y: 1.6 * np.maximum(y, 0.866 * abs(x) - 0.5 * y)),
    "bar": (0.14, lambda x, y: np.maximum(0.8 * abs(x), 2.6 * abs(y))),
    "ring": (0.95, lambda x, y: 0.7 + abs(np.hypot(x, y) - 0.8)),
    "cross": (0.66, lambda x, y: np.maximum(0.9 * np.maximum(abs(x), abs(y)), 2.8 * np.minimum(abs(x), abs(y)))),
}
CLASSES = numbered(["background", *_SHAPES])


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    """Returns samples that are drawn when they are decoded. They need no files."""
    return Source(CLASSES, _samples(0, "train"), _samples(1, "val"), color_rules(CLASSES))


def _samples(split: int, split_name: str) -> list[Generated]:
    return [
        Generated(f"{split_name}_{index:04}", functools.partial(_encoded, split, index))
        for index in range(_IMAGE_COUNTS[split])
    ]


def _encoded(split: int, index: int) -> Decoded:
    """Draws one sample, and returns it with its image as a PNG."""
    image, mask = draw(split, index)
    return Decoded(encode_png(image), mask)


def draw(split: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns a uint8 image [SIZE, SIZE, 3] of one to three shapes, and its uint8 mask [SIZE, SIZE].

    Both depend only on `split`, which is 0 or 1, and `index`. As in VOC, a thin void line runs around each object.
    """
    rng = np.random.RandomState([split, index])  # Unlike default_rng, its stream is the same in every NumPy.
    image = _clutter(rng)
    mask = np.zeros((SIZE, SIZE), np.uint8)
    for _ in range(rng.randint(1, 4)):
        kind = rng.randint(len(_SHAPES)) if rng.rand() < _OTHER_CLASS_CHANCE else index % len(_SHAPES)
        usual_hue, shape_function = list(_SHAPES.values())[kind]
        level = shape_function(*_random_coordinates(rng))
        hue = (usual_hue + rng.normal(0, 0.025)) % 1
        saturation = rng.uniform(0.5, 1)
        brightness = rng.uniform(0.6, 1)
        image[level < 1] = 255 * np.array(colorsys.hsv_to_rgb(hue, saturation, brightness))
        mask[level < _VOID_LINE_LEVEL] = VOID
        mask[level < 1] = kind + 1
    noise = rng.normal(0, 8, image.shape)
    return np.clip(image + noise, 0, 255).astype(np.uint8), mask


def _clutter(rng: np.random.RandomState) -> np.ndarray:
    """Returns a float background [SIZE, SIZE, 3] of smooth, slightly tinted greys."""
    greys = rng.randint(40, 170, (5, 5, 1))
    tints = rng.randint(0, 40, (5, 5, 3))
    coarse = Image.fromarray((greys + tints).astype(np.uint8))
    return np.array(coarse.resize((SIZE, SIZE), Image.Resampling.BILINEAR), float)


def _random_coordinates(rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """Returns each pixel's x and y in the frame of a shape with a random radius, angle and centre."""
    radius = rng.uniform(9, 15)
    angle = rng.uniform(0, 2 * np.pi)
    rows, columns = np.mgrid[:SIZE, :SIZE]
    x = (columns - rng.uniform(10, SIZE - 10)) / radius
    y = (rows - rng.uniform(10, SIZE - 10)) / radius
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
