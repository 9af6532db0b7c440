"""An encoder for inference: its norms are folded once, and its graph is traced once for all models of its kind."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from kd_incremental.models.deeplab import DeepLab

_TRACED: dict[tuple[object, ...], Any] = {}


def folded_encoder(model: DeepLab) -> Callable[[Any], tf.Tensor]:
    """From uint8 images to the last block's output, with the weights that the model has now."""
    convs = list(model.encoder.convs.values())
    weights = [tensor for conv in convs for tensor in conv.fold()]
    kind = (model.spec.encoding, model.encoder.compute_dtype)
    if kind not in _TRACED:
        # The weights are arguments, so the graph keeps no model alive.
        def encode(images: tf.Tensor, *given: tf.Tensor) -> tf.Tensor:
            try:
                for number, conv in enumerate(convs):
                    conv.given.folded = given[2 * number : 2 * number + 2]
                return model.encode(tf.cast(images, tf.float32))["block5"]
            finally:
                for conv in convs:
                    conv.given.folded = None

        specs = [tf.TensorSpec([None, None, None, 3], tf.uint8), *(tf.TensorSpec(w.shape, w.dtype) for w in weights)]
        _TRACED[kind] = tf.function(encode, autograph=False).get_concrete_function(*specs)
    traced = _TRACED[kind]
    # The flat call skips matching hundreds of arguments to the signature, for each image.
    return lambda images: traced._call_flat([tf.constant(images), *weights], [])
