"""The function that every export holds: images in, `class_ids` and `probabilities` out.

The images are uint8 RGB. A model with an intensity window takes their own values, as float32. One with a window or with
chosen bands takes all the bands that the files have.
"""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import Imaging
from kd_incremental.inference.predictor import shrink
from kd_incremental.inference.segmenter import Segmenter


def class_lists(model: Segmenter) -> dict[str, list[Any]]:
    """Returns the names and mask values, sorted by value. So the ids are `predict`'s when the values have no gaps."""
    classes = sorted(model.spec.classes, key=lambda item: item.id)
    return {"class_names": [item.name for item in classes], "mask_values": [item.id for item in classes]}


def segmenting(model: Segmenter, size: Sequence[int] | None, for_tensorflow: bool, with_names: bool) -> Any:
    """Returns the traced function. Its `class_ids` index `class_lists`, and the last axis of its `probabilities`.

    Args:
        model: The model.
        size: The height and width of the one image that it takes, and perhaps its bands. None takes any batch.
        for_tensorflow: Whether TensorFlow will run it. Other runtimes lack its antialiased resize.
        with_names: Whether it also returns `class_lists`.
    """
    spec = model.spec
    order = sorted(range(len(spec.classes)), key=lambda channel: spec.classes[channel].id)

    def shrunk(images: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
        """Does what `Predictor.shrunk` does."""
        side = tf.reduce_max(size)
        working = tf.maximum((size * tf.minimum(spec.working_size, side) + side // 2) // side, 1)
        if spec.pixel_stage:  # Pillow rounds half up, and after each of its two passes.
            narrower = tf.floor(_shrunk_across(images, working[1]) + 0.5)
            return tf.floor(_shrunk_down(narrower, working[0]) + 0.5)
        if for_tensorflow:
            return shrink(images, working)
        return tf.round(_shrunk_across(_shrunk_down(images, working[0]), working[1]))

    @tf.function(input_signature=[input_of(spec.imaging, size)], autograph=False)
    def segment(images: tf.Tensor) -> dict[str, tf.Tensor]:
        size = tf.shape(images)[1:3]
        images = _as_rgb(images, spec.imaging)
        if spec.working_size:
            images = tf.cast(shrunk(images, size), tf.float32)
        logits = tf.gather(model.traced_logits(images), order, axis=-1)
        if spec.working_size or model.tiles_itself:
            logits = tf.image.resize(logits, size)
        names = {name: tf.constant(values) for name, values in class_lists(model).items() if with_names}
        ids = tf.argmax(logits, axis=-1, output_type=tf.int32)
        return {"class_ids": ids, "probabilities": tf.nn.softmax(logits), **names}

    return segment


def input_of(imaging: Imaging, size: Sequence[int] | None) -> tf.TensorSpec:
    """Returns the shape and type of an export's input. Raises InputError if `size` has bands that it cannot take."""
    least_bands = max(imaging.bands or [1])
    takes_any_bands = imaging != Imaging()
    if size is None:
        shape = [None, None, None, None if takes_any_bands else 3]
    else:
        bands = size[2] if len(size) > 2 else max(least_bands, 3)
        if bands < least_bands or not (takes_any_bands or bands == 3):
            raise InputError(f"This model needs images of {least_bands if takes_any_bands else 3} bands, not {bands}.")
        shape = [1, size[0], size[1], bands]
    return tf.TensorSpec(shape, tf.float32 if imaging.intensity else tf.uint8, name="images")


def _as_rgb(images: tf.Tensor, imaging: Imaging) -> tf.Tensor:
    """Returns what `Imaging.chosen_bands` and `Imaging.rgb` make of the images, as floats."""
    images = tf.cast(images, tf.float32)
    if imaging.bands:
        images = tf.gather(images, [imaging.bands[min(k, len(imaging.bands) - 1)] - 1 for k in range(3)], axis=3)
    elif imaging.intensity:
        images = tf.gather(images, tf.minimum([0, 1, 2], tf.shape(images)[3] - 1), axis=3)
    if imaging.intensity:
        low, high = imaging.intensity
        images = tf.floor(tf.clip_by_value((images - low) * (256 / (high - low)), 0, 255))
    return tf.ensure_shape(images, [None, None, None, 3])


def _shrunk_down(images: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """Returns float images with fewer rows: an antialiased bilinear resize, written as a matrix product."""
    batch, height, width = tf.unstack(tf.shape(images)[:3])
    new_centres = tf.cast(tf.range(rows), tf.float32) + 0.5
    old_centres = tf.cast(tf.range(height), tf.float32) + 0.5
    scale = tf.cast(height, tf.float32) / tf.cast(rows, tf.float32)
    tents = tf.nn.relu(1 - tf.abs(old_centres[None] / scale - new_centres[:, None]))
    weights = tents / tf.reduce_sum(tents, 1, keepdims=True)
    return tf.reshape(weights[None] @ tf.reshape(images, [batch, height, width * 3]), [batch, rows, width, 3])


def _shrunk_across(images: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
    return tf.transpose(_shrunk_down(tf.transpose(images, [0, 2, 1, 3]), columns), [0, 2, 1, 3])
