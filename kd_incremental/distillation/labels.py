"""Checking a user's labels, and turning them into one channel number for each pixel.

The checks are our own, since a GPU turns a label that is out of range into NaN without complaint.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError

# It begins the message of each check, so that the message can be found in TensorFlow's report.
_PREFIX = "Bad labels: "
# Arrays are checked in parts, since a check makes a float32 copy.
_MASKS_AT_ONCE = 16


def checked_labels(labels: tf.Tensor, images: tf.Tensor, classes: int) -> tf.Tensor:
    """Checks a batch of labels, and returns them as channel numbers.

    Args:
        labels: Channel numbers [batch, height, width] or [batch, height, width, 1], with 255 for void; or one-hot
            [batch, height, width, at most `classes`], with no 1 for void. Any numeric type will do.
        images: [any batch, height, width, channels]. Only their height and width are read.
        classes: The number of the student's channels.

    Returns:
        int32 [batch, height, width], with 255 for void.

    Raises:
        InputError: If the labels' static shape is wrong.
        tf.errors.InvalidArgumentError: For any other fault, once the checks run. See `label_errors_as_input_errors`.
    """
    labels = tf.convert_to_tensor(labels)
    checks = []

    def require(condition: tf.Tensor, message: str) -> None:
        checks.append(tf.debugging.Assert(tf.reduce_all(condition), [f"{_PREFIX}{message}\n"]))

    rank = labels.shape.rank
    channels = 1
    if rank == 4 and labels.shape[-1]:  # A last axis of unknown length is taken to have length 1.
        channels = labels.shape[-1]
    if rank not in (None, 3, 4) or channels > classes:
        raise InputError(
            f"Labels must be [batch, height, width], or one-hot over at most the student's {classes} classes; "
            f"received {labels.shape}."
        )

    values = tf.cast(labels, tf.float32)
    if channels > 1:
        ones_per_pixel = tf.reduce_sum(values, axis=-1)
        is_binary = tf.reduce_all((values == 0) | (values == 1), axis=-1)
        require(
            is_binary & (ones_per_pixel <= 1),
            "with several channels they must be one-hot: one 1 for each pixel, or none for void.",
        )
        hot_channel = tf.cast(tf.argmax(values, axis=-1), tf.float32)
        values = tf.where(ones_per_pixel > 0, hot_channel, VOID)
    elif rank == 4:
        values = tf.squeeze(values, -1)
    elif rank is None:
        require(tf.rank(values) == 3, "their shape is unknown and not [batch, height, width]. Use tf.ensure_shape.")

    require(tf.shape(values)[1:3] == tf.shape(images)[1:3], "they must have the height and width of the images.")
    whole = values == tf.round(values)
    require(whole, "they are not whole numbers. Do not divide them by 255, and resize them with the nearest neighbour.")
    # A graph runs its checks in any order. These two let fractions pass, so that those always get the message above.
    require(~whole | (values >= 0), "some are negative. Mark void with 255, not with -1.")
    require(
        ~whole | (values < classes) | (values == VOID),
        f"some are above {classes - 1}, the last class of the student, and are not 255 for void. If they count from 1, "
        "subtract 1. If they are new classes, grow() the student first.",
    )
    # In eager mode a check has already run, and is None.
    with tf.control_dependencies([check for check in checks if check is not None]):
        return tf.cast(tf.identity(values), tf.int32)


def checked_fit_input(x: Any, y: Any, classes: int, uses_xla: bool) -> Any:
    """Checks the labels that `fit` or `evaluate` was given, where the check inside each update is not enough.

    Arrays are checked at once, so that a mistake shows before the first update. XLA drops the checks inside an update,
    so with XLA a data set is checked as it is read.

    Args:
        x: Images, or a data set of (images, labels, ...).
        y: Labels, or None if `x` holds them.
        classes: The number of the student's channels.
        uses_xla: Whether the updates are compiled with XLA.

    Returns:
        What to give Keras in place of `x`: the same, or a data set with the checks added.
    """
    if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
        for start in range(0, len(y), _MASKS_AT_ONCE):
            checked_labels(y[start : start + _MASKS_AT_ONCE], x[:1], classes)
    elif isinstance(x, tf.data.Dataset) and uses_xla:

        @tf.autograph.experimental.do_not_convert  # AutoGraph would hide an InputError inside an error of its own.
        def check(images: tf.Tensor, labels: tf.Tensor, *rest: tf.Tensor) -> tuple[tf.Tensor, ...]:
            return images, checked_labels(labels, images, classes), *rest

        return x.map(check)
    return x


@contextlib.contextmanager
def label_errors_as_input_errors() -> Iterator[None]:
    """Turns a failed check of `checked_labels`, which TensorFlow reports at length, into a short InputError."""
    try:
        yield
    except tf.errors.InvalidArgumentError as error:
        if found := re.search(rf"{_PREFIX}[^\n\\]+", error.message):
            raise InputError(found[0]) from None
        raise
