"""Running a DeepLab on whole images of any size: for its logits, and for the patches that ridge reads."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from kd_incremental.core.feature_cache import FeatureCache
from kd_incremental.models.tracing import traced
from kd_incremental.ridge.protocols import Patches

if TYPE_CHECKING:
    from kd_incremental.models.deeplab.model import DeepLab
    from kd_incremental.models.network import LogitsFunction, Watcher

_IMAGE = tf.TensorSpec([1, None, None, 3], tf.uint8)
_TRACED: dict[tuple[object, ...], Any] = {}


def logits_function(model: DeepLab) -> LogitsFunction:
    """Returns a function from an image to its logits. It keeps the features on disk if the model has a folder."""
    encode = _folded_encoder(model)
    cache = model.feature_cache

    def decode(encoded: tf.Tensor, image: tf.Tensor) -> tf.Tensor:
        return model.decode({"block5": encoded}, image)["logits"][0]

    if isinstance(cache, FeatureCache):
        traced_decode = traced(decode, tf.TensorSpec([1, None, None, model.encoder.channels]), _IMAGE)

        def run(image: tf.Tensor) -> tf.Tensor:
            encoded = cache.get(image.numpy(), compute=lambda: encode(image).numpy())
            return traced_decode(tf.constant(encoded), image)
    else:
        run = traced(lambda image: decode(encode(image), image), _IMAGE)

    def logits(image: np.ndarray, watch: Watcher) -> np.ndarray:
        values = np.asarray(memoryview(run(tf.constant(image[None]))))  # Without a copy.
        watch(values)
        return values

    return logits


def patch_reader(model: DeepLab, teacher: DeepLab | None) -> Callable[[np.ndarray], Patches]:
    """Returns a function from an image to its patches, which sit where `model.aligned()` would have them.

    The teacher's decoder reads the same features.
    """
    if model.spec.upsampling == "original":
        model = model.aligned()
    encode = traced(_folded_encoder(model), _IMAGE)

    def teachers_logits(encoded: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
        assert teacher is not None
        # On the padded size, even the original rule has the geometry that it was trained with.
        padded = tf.zeros(tf.concat([[1], model.upsampling.padded(size), [0]], 0))
        return teacher.decode({"block5": encoded}, padded)["logits"][0, : size[0], : size[1], : teacher.num_classes]

    signature = tf.TensorSpec([1, None, None, model.encoder.channels]), tf.TensorSpec([2], tf.int32)
    run_teacher: Any = teacher and traced(teachers_logits, *signature)

    def read(image: np.ndarray) -> Patches:
        encoded = encode(tf.constant(image[None]))
        classes = model.num_classes
        phi = model.aspp.linear_inputs(encoded.numpy()[0])
        return Patches(
            phi.reshape(-1, phi.shape[-1]),
            lambda labels: model.upsampling.transposed(labels, phi.shape[:2], classes).reshape(-1, classes),
            lambda: run_teacher(encoded, tf.constant(image.shape[:2])).numpy().argmax(axis=-1),
        )

    return read


def _folded_encoder(model: DeepLab) -> Callable[[tf.Tensor], tf.Tensor]:
    """Returns a function from a uint8 image to the last block. All models of a kind share its trace."""
    convs = list(model.encoder.convs.values())
    weights = [tensor for conv in convs for tensor in conv.fold()]

    # The weights are arguments, so the graph keeps no model alive.
    def encode(image: tf.Tensor, *given: tf.Tensor) -> tf.Tensor:
        try:
            for number, conv in enumerate(convs):
                conv.given.folded = given[2 * number : 2 * number + 2]
            return model.encode(tf.cast(image, tf.float32))["block5"]
        finally:
            for conv in convs:
                conv.given.folded = None

    kind = (model.spec.encoding, model.encoder.compute_dtype)
    if kind not in _TRACED:
        _TRACED[kind] = traced(encode, _IMAGE, *(tf.TensorSpec(weight.shape, weight.dtype) for weight in weights))
    return lambda image: _TRACED[kind](image, *weights)
