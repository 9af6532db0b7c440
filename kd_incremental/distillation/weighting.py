"""Turning Keras's class weights and sample weights into one weight for each pixel's cross-entropy."""

import math
from collections.abc import Mapping
from typing import Any

import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError


def class_weight_table(class_weight: Any, classes: int) -> list[float]:
    """Turns `fit`'s `class_weight` into a list that a label can index.

    Args:
        class_weight: A mapping from a class's number to its weight.
        classes: The number of the student's channels.

    Returns:
        A weight for every class and for void. It is 1 wherever `class_weight` gives none.

    Raises:
        InputError: If it is not a mapping from classes to finite weights of 0 or more.
    """
    is_valid = isinstance(class_weight, Mapping) and all(
        label in range(classes) and 0 <= weight < math.inf for label, weight in class_weight.items()
    )
    if not is_valid:
        raise InputError(
            f"class_weight must map classes 0 to {classes - 1} to weights of 0 or more; received {class_weight}."
        )
    return [float(class_weight.get(label, 1)) for label in range(max(classes, VOID + 1))]


def weights_of_pixels(
    labels: tf.Tensor, sample_weight: tf.Tensor | None, class_weights: list[float] | None
) -> tf.Tensor | None:
    """Multiplies each pixel's class weight by its sample weight.

    Args:
        labels: int32 [batch, height, width].
        sample_weight: [batch] for whole images, [batch, height, width] for pixels, or None.
        class_weights: A result of `class_weight_table`, or None.

    Returns:
        float32 [batch, height, width], or None if there are no weights of either kind.
    """
    if sample_weight is None and class_weights is None:
        return None
    weights = tf.ones_like(labels, tf.float32) if class_weights is None else tf.gather(class_weights, labels)
    if sample_weight is not None:
        is_per_pixel = sample_weight.shape.rank >= 3
        shape = tf.shape(labels) if is_per_pixel else [-1, 1, 1]
        weights *= tf.reshape(tf.cast(sample_weight, tf.float32), shape)
    return weights
