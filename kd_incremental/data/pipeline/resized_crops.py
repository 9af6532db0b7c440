"""The augmentation of the later methods' programs: a random box, stretched to the crop's size. Nothing is padded."""

import math

import numpy as np
import tensorflow as tf

_AREAS = (0.5, 2.0)
_WIDEST = 4 / 3
_TRIES = 10


def random_box(height: int, width: int, rng: np.random.Generator) -> tuple[int, int, int, int]:
    """Top, left, height and width. If no drawn box fits, the largest central one with a ratio in range."""
    for _ in range(_TRIES):
        area = rng.uniform(*_AREAS) * height * width
        ratio = _WIDEST ** rng.uniform(-1, 1)
        rows = round(math.sqrt(area / ratio))
        columns = round(math.sqrt(area * ratio))
        if 0 < rows <= height and 0 < columns <= width:
            return int(rng.integers(height - rows + 1)), int(rng.integers(width - columns + 1)), rows, columns
    rows = min(height, round(width * _WIDEST))
    columns = min(width, round(height * _WIDEST))
    return (height - rows) // 2, (width - columns) // 2, rows, columns


def resized_crop(image: tf.Tensor, mask: tf.Tensor, box: tf.Tensor, crop_size: int) -> tuple[tf.Tensor, tf.Tensor]:
    """`box` is that of `random_box`, and then 1 to mirror. `mask` is [height, width, 1]."""
    top, left, rows, columns, mirror = tf.unstack(box)
    image, mask = (tf.slice(x, [top, left, 0], [rows, columns, -1]) for x in (image, mask))
    image = tf.image.resize(image, [crop_size, crop_size], antialias=True)
    mask = tf.image.resize(mask, [crop_size, crop_size], "nearest")
    image, mask = (tf.reverse(x, tf.boolean_mask([1], [mirror == 1])) for x in (image, mask))
    return tf.ensure_shape(image, [crop_size, crop_size, 3]), tf.ensure_shape(mask[..., 0], [crop_size, crop_size])
