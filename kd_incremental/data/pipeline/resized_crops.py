"""The augmentation of the later methods' programs: a random box, stretched to the crop's size. Nothing is padded."""

import math

import numpy as np
import tensorflow as tf

_AREA_RANGE = (0.5, 2.0)  # As a share of the image's area. A box that does not fit is drawn again.
_MAX_ASPECT_RATIO = 4 / 3
_TRIES = 10


def random_box(height: int, width: int, rng: np.random.Generator) -> tuple[int, int, int, int]:
    """Returns the top, left, height and width of a random box in an image, with an aspect ratio from 3/4 to 4/3.

    If none of ten tries fits, it returns the largest central box with such a ratio.
    """
    for _ in range(_TRIES):
        area = rng.uniform(*_AREA_RANGE) * height * width
        aspect_ratio = _MAX_ASPECT_RATIO ** rng.uniform(-1, 1)
        rows = round(math.sqrt(area / aspect_ratio))
        columns = round(math.sqrt(area * aspect_ratio))
        if 0 < rows <= height and 0 < columns <= width:
            top = int(rng.integers(height - rows + 1))
            left = int(rng.integers(width - columns + 1))
            return top, left, rows, columns
    rows = min(height, round(width * _MAX_ASPECT_RATIO))
    columns = min(width, round(height * _MAX_ASPECT_RATIO))
    return (height - rows) // 2, (width - columns) // 2, rows, columns


def resized_crop(image: tf.Tensor, mask: tf.Tensor, box: tf.Tensor, crop_size: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Cuts a box out of an image and its mask, stretches it to a square, and perhaps mirrors it.

    Args:
        image: uint8 [height, width, 3].
        mask: uint8 [height, width, 1].
        box: int32 [5]: the four results of `random_box`, and then 1 to mirror or 0 not to.
        crop_size: The side of the square.

    Returns:
        A float32 image [crop, crop, 3] and a uint8 mask [crop, crop].
    """
    top, left, rows, columns, mirror = tf.unstack(box)
    image = tf.slice(image, [top, left, 0], [rows, columns, -1])
    mask = tf.slice(mask, [top, left, 0], [rows, columns, -1])
    image = tf.image.resize(image, [crop_size, crop_size], antialias=True)
    mask = tf.image.resize(mask, [crop_size, crop_size], "nearest")
    reversed_axes = tf.boolean_mask([1], [mirror == 1])
    image = tf.reverse(image, reversed_axes)
    mask = tf.reverse(mask, reversed_axes)
    return tf.ensure_shape(image, [crop_size, crop_size, 3]), tf.ensure_shape(mask[..., 0], [crop_size, crop_size])
