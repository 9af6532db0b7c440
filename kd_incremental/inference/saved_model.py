"""A model as a self-contained SavedModel."""

import tempfile
from pathlib import Path

import tensorflow as tf

from kd_incremental.core.files import PARTIAL
from kd_incremental.inference.predictor import shrink
from kd_incremental.inference.segmenter import Segmenter


def write_saved_model(model: Segmenter, folder: Path) -> None:
    """`class_ids` index `class_names` and the last axis of `probabilities`.

    The classes are sorted by mask value, so the ids are those of `predict` when the values have no gaps.
    `mask_values` gives them in any case.
    """
    classes, longest = model.spec.classes, model.spec.working_size
    order = sorted(range(len(classes)), key=lambda channel: classes[channel].id)

    @tf.function(input_signature=[tf.TensorSpec([None, None, None, 3], tf.uint8, name="images")], autograph=False)
    def segment(images: tf.Tensor) -> dict[str, tf.Tensor]:
        size = tf.shape(images)[1:3]
        if longest:  # As `working_shape` has it.
            side = tf.reduce_max(size)
            images = shrink(images, tf.maximum((size * tf.minimum(longest, side) + side // 2) // side, 1))
        logits = tf.gather(model.traced_logits(tf.cast(images, tf.float32)), order, axis=-1)
        logits = tf.image.resize(logits, size) if longest or model.tiles_itself else logits
        return {
            "class_ids": tf.argmax(logits, axis=-1, output_type=tf.int32),
            "probabilities": tf.nn.softmax(logits),
            "class_names": tf.constant([classes[channel].name for channel in order]),
            "mask_values": tf.constant([classes[channel].id for channel in order]),
        }

    module = tf.Module()
    module.weights = [weight.value for weight in model.weights]
    module.__call__ = segment
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder.parent) as scratch:
        tf.saved_model.save(module, f"{scratch}/model", signatures=segment)
        Path(scratch, "model").replace(folder)
