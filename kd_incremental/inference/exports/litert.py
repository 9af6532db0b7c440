"""A model for LiteRT, through TensorFlow's converter. It takes one image of one size."""

from pathlib import Path

import tensorflow as tf

from kd_incremental.core.files import atomic
from kd_incremental.inference.exports.graph import segmenting
from kd_incremental.inference.segmenter import Segmenter


def write(model: Segmenter, path: Path, size: tuple[int, ...]) -> None:
    """`size` is the height, the width and perhaps the bands."""
    module = tf.Module()
    segment = segmenting(model, size, for_tensorflow=False, with_names=True)
    module.weights = [weight.value for weight in model.weights]
    converted = tf.lite.TFLiteConverter.from_concrete_functions([segment.get_concrete_function()], module).convert()
    with atomic(path) as scratch:
        scratch.write_bytes(converted)
