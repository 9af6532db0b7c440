"""Labels as people have them, checked and made into one channel number for each pixel."""

import contextlib
import re
from collections.abc import Iterator

import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError

_MARK = "Bad labels: "


def checked_labels(labels: tf.Tensor, images: tf.Tensor, classes: int) -> tf.Tensor:
    """int32 [batch, height, width]. The checks are our own, since a GPU turns a label out of range into NaN."""
    labels = tf.convert_to_tensor(labels)
    checks = []

    def require(condition: tf.Tensor, message: str) -> None:
        checks.append(tf.debugging.Assert(tf.reduce_all(condition), [f"{_MARK}{message}\n"]))

    width = labels.shape[-1] if labels.shape.rank == 4 else 1
    if labels.shape.rank not in (None, 3, 4) or (width or 1) > classes:
        raise InputError(
            f"Labels must be [batch, height, width], or one-hot over at most the student's {classes} classes; "
            f"received {labels.shape}."
        )
    values = tf.cast(labels, tf.float32)
    if (width or 1) > 1:
        ones = tf.reduce_sum(values, axis=-1)
        require(
            tf.reduce_all((values == 0) | (values == 1), -1) & (ones <= 1),
            "with several channels they must be one-hot: one 1 for each pixel, or none for void.",
        )
        values = tf.where(ones > 0, tf.cast(tf.argmax(values, axis=-1), tf.float32), VOID)
    elif labels.shape.rank == 4:
        values = tf.squeeze(values, -1)
    elif labels.shape.rank is None:
        require(tf.rank(values) == 3, "their shape is unknown and not [batch, height, width]. Use tf.ensure_shape.")
    whole = values == tf.round(values)
    require(tf.shape(values)[1:3] == tf.shape(images)[1:3], "they must have the height and width of the images.")
    require(whole, "they are not whole numbers. Do not divide them by 255, and resize them with the nearest neighbour.")
    require(~whole | (values >= 0), "some are negative. Mark void with 255, not with -1.")
    require(
        ~whole | (values < classes) | (values == VOID),
        f"some are above {classes - 1}, the last class of the student, and are not 255 for void. If they count from 1, "
        "subtract 1. If they are new classes, grow() the student first.",
    )
    with tf.control_dependencies([check for check in checks if check is not None]):
        return tf.cast(tf.identity(values), tf.int32)


@contextlib.contextmanager
def labels_named() -> Iterator[None]:
    """Turns a failed check, which TensorFlow reports at length, into an InputError."""
    try:
        yield
    except tf.errors.InvalidArgumentError as error:
        if found := re.search(rf"{_MARK}[^\n\\]+", error.message):
            raise InputError(found[0]) from None
        raise
