"""Running a linear probe on whole images of any size: for its logits, and for the patches that ridge reads."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from kd_incremental.models.probe.refining import FINER, smoothed, with_presence
from kd_incremental.models.tracing import traced
from kd_incremental.models.upsampling import Upsampling
from kd_incremental.ridge.protocols import Patches

if TYPE_CHECKING:
    from kd_incremental.models.network import Network
    from kd_incremental.models.probe.model import LinearProbe

_GRID = tf.TensorSpec([1, None, None, None])
_IMAGE = tf.TensorSpec([1, None, None, 3])


def logits_function(model: LinearProbe) -> Callable[[np.ndarray], np.ndarray]:
    """The logits have four points to a patch. Overlapping tiles fade into each other, which hides the seams."""
    encode = _encoder(model)
    decode = _decoder(model)
    patch = model.encoder.stride

    def logits(image: np.ndarray) -> np.ndarray:
        fitted = model.fitted(image[None])
        if len(tiles := model.tiles(tuple(fitted.shape[1:3]))) == 1:
            return decode(encode(fitted), fitted).numpy()[0]
        shape = [side // patch * FINER for side in fitted.shape[1:3]]
        total, weights = (np.zeros((*shape, depth), np.float32) for depth in (model.output_channels, 1))
        for (rows, columns), _ in tiles:
            part = decode(encode(fitted[:, rows, columns]), fitted[:, rows, columns]).numpy()[0]
            weight = np.outer(*(np.bartlett(side + 2)[1:-1] for side in part.shape[:2]))[..., None]
            place = tuple(slice(span.start // patch * FINER, span.stop // patch * FINER) for span in (rows, columns))
            total[place] += part * weight
            weights[place] += weight
        return np.divide(total, weights, out=total)

    return logits


def patch_reader(model: LinearProbe, teacher: Network | None) -> Callable[[np.ndarray], Patches]:
    encode = _encoder(model)
    linear_inputs = traced(model.head.linear_inputs, _GRID)
    teach = functools.cache(lambda: _decoder(teacher))
    upsampling = Upsampling("half_pixel", model.encoder.stride)

    def read(image: np.ndarray) -> Patches:
        fitted = model.fitted(image[None])
        classes = model.num_classes
        tokens = encode(fitted)

        def predicted() -> np.ndarray:
            assert teacher is not None
            logits = teach()(tokens, fitted)[0, ..., : teacher.num_classes]
            return tf.image.resize(logits, image.shape[:2]).numpy().argmax(axis=-1)

        return Patches(
            linear_inputs(tokens).numpy()[0].astype(np.float64),
            lambda labels: upsampling.transposed(labels, tokens.shape[1:3], classes).reshape(-1, classes),
            predicted,
        )

    return read


def _encoder(model: LinearProbe) -> Callable[[tf.Tensor], tf.Tensor]:
    """From a fitted image to its tokens. They are rounded as the cache holds them, so that it changes no result."""
    encode = model.encoder.image_function()
    cache = model.feature_cache

    def tokens(image: tf.Tensor) -> tf.Tensor:
        def compute() -> np.ndarray:
            return tf.cast(encode(image), tf.float16).numpy()

        return tf.cast(cache.get(image.numpy(), compute) if cache else compute(), tf.float32)

    return tokens


def _decoder(model: Any) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
    head = traced(lambda tokens: with_presence(model.head(tokens), model.spec.presence_power), _GRID)
    smooth = _smoothing()
    return lambda tokens, image: smooth(head(tokens), image)


@functools.cache
def _smoothing() -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
    return traced(smoothed, _GRID, _IMAGE)
