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
_COUNTS = (840, 210)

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
    train, val = (
        [Generated(f"{name}_{i:04}", functools.partial(_encoded, split, i)) for i in range(_COUNTS[split])]
        for split, name in enumerate(("train", "val"))
    )
    return Source(CLASSES, train, val, color_rules(CLASSES))


def _encoded(split: int, index: int) -> Decoded:
    image, mask = draw(split, index)
    return Decoded(encode_png(image), mask)


def draw(split: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """One image and its mask. As in VOC, a thin void line runs around each object."""
    rng = np.random.RandomState([split, index])  # Unlike default_rng, its stream is the same in every NumPy.
    clutter = rng.randint(40, 170, (5, 5, 1)) + rng.randint(0, 40, (5, 5, 3))
    image = np.array(Image.fromarray(clutter.astype(np.uint8)).resize((SIZE, SIZE), Image.Resampling.BILINEAR), float)
    mask = np.zeros((SIZE, SIZE), np.uint8)
    rows, columns = np.mgrid[:SIZE, :SIZE]
    for _ in range(rng.randint(1, 4)):
        kind = rng.randint(len(_SHAPES)) if rng.rand() < 0.04 else index % len(_SHAPES)
        hue, outline = list(_SHAPES.values())[kind]
        radius = rng.uniform(9, 15)
        angle = rng.uniform(0, 2 * np.pi)
        x = (columns - rng.uniform(10, SIZE - 10)) / radius
        y = (rows - rng.uniform(10, SIZE - 10)) / radius
        level = outline(x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle))
        color = colorsys.hsv_to_rgb((hue + rng.normal(0, 0.025)) % 1, rng.uniform(0.5, 1), rng.uniform(0.6, 1))
        image[level < 1] = 255 * np.array(color)
        mask[level < 1.06] = VOID
        mask[level < 1] = kind + 1
    return np.clip(image + rng.normal(0, 8, image.shape), 0, 255).astype(np.uint8), mask
