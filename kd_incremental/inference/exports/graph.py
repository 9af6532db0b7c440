"""The function that every export holds: uint8 images in, `class_ids` and `probabilities` out."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from kd_incremental.inference.segmenter import Segmenter


def class_lists(model: Segmenter) -> dict[str, list[Any]]:
    """Sorted by mask value, so the ids are those of `predict` when the values have no gaps."""
    classes = sorted(model.spec.classes, key=lambda item: item.id)
    return {"class_names": [item.name for item in classes], "mask_values": [item.id for item in classes]}


def segmenting(model: Segmenter, shape: list[int | None], shrink: Callable[..., tf.Tensor], with_names: bool) -> Any:
    """`class_ids` index `class_lists` and the last axis of `probabilities`."""
    classes = model.spec.classes
    longest = model.spec.working_size
    order = sorted(range(len(classes)), key=lambda channel: classes[channel].id)

    @tf.function(input_signature=[tf.TensorSpec([*shape, 3], tf.uint8, name="images")], autograph=False)
    def segment(images: tf.Tensor) -> dict[str, tf.Tensor]:
        size = tf.shape(images)[1:3]
        if longest:  # As `working_shape` has it.
            side = tf.reduce_max(size)
            images = shrink(images, tf.maximum((size * tf.minimum(longest, side) + side // 2) // side, 1))
        logits = tf.gather(model.traced_logits(tf.cast(images, tf.float32)), order, axis=-1)
        logits = tf.image.resize(logits, size) if longest or model.tiles_itself else logits
        names = {name: tf.constant(values) for name, values in class_lists(model).items() if with_names}
        ids = tf.argmax(logits, axis=-1, output_type=tf.int32)
        return {"class_ids": ids, "probabilities": tf.nn.softmax(logits), **names}

    return segment


def shrink_by_products(images: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
    """`predictor.shrink` as two matrix products, since other runtimes lack TensorFlow's antialiased resize."""

    def weights(outputs: tf.Tensor, inputs: tf.Tensor) -> tf.Tensor:
        ours, theirs = (tf.cast(tf.range(count), tf.float32) + 0.5 for count in (outputs, inputs))
        scale = tf.cast(inputs, tf.float32) / tf.cast(outputs, tf.float32)
        tent = tf.nn.relu(1 - tf.abs(theirs[None] / scale - ours[:, None]))
        return (tent / tf.reduce_sum(tent, 1, keepdims=True))[None]

    batch, height, width = tf.unstack(tf.shape(images)[:3])
    x = weights(size[0], height) @ tf.reshape(tf.cast(images, tf.float32), [batch, height, width * 3])
    x = tf.reshape(tf.transpose(tf.reshape(x, [batch, size[0], width, 3]), [0, 2, 1, 3]), [batch, width, size[0] * 3])
    x = tf.reshape(weights(size[1], width) @ x, [batch, size[1], size[0], 3])
    return tf.round(tf.transpose(x, [0, 2, 1, 3]))
