"""Running a linear probe on whole images of any size: for its logits, and for the patches that ridge reads.

The traced functions take the weights as arguments. So all models share them, and a new round traces nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from kd_incremental.models.probe import head, pixel_stage
from kd_incremental.models.probe.pixel_sums import PixelSums
from kd_incremental.models.probe.refining import FINER, Refined, refined
from kd_incremental.models.tracing import traced
from kd_incremental.models.upsampling import Upsampling
from kd_incremental.ridge.protocols import Patches

if TYPE_CHECKING:
    from kd_incremental.models.network import LogitsFunction, Watcher
    from kd_incremental.models.probe.model import LinearProbe

_GRID = tf.TensorSpec([1, None, None, None])
_IMAGE = tf.TensorSpec([1, None, None, 3])
_MATRIX = tf.TensorSpec([None, None])
_VECTOR = tf.TensorSpec([None])
_STRIP_PIXELS = 16_384


def logits_function(model: LinearProbe) -> LogitsFunction:
    """Returns the model's function for one image. Overlapping tiles fade into each other, which hides the seams.

    With a pixel stage there are logits for each pixel. Otherwise there are FINER by FINER for each patch.
    """
    encode = _encoder(model)
    decode = _decoder(model)
    has_pixel_stage = model.pixels is not None

    def to_logits(pixels: int) -> int:
        """Returns a length in pixels as a number of rows or columns of logits."""
        return pixels if has_pixel_stage else pixels // model.encoder.stride * FINER

    def of_tile(tile: tf.Tensor, watch: Watcher) -> np.ndarray:
        fitted = model.fitted(tile) if has_pixel_stage else tile
        logits = decode(encode(fitted), fitted, _filter_responses()(tile) if has_pixel_stage else None)
        watch(logits.before_presence.numpy()[0])
        return logits.final.numpy()[0]

    def logits(image: np.ndarray, watch: Watcher) -> np.ndarray:
        whole = tf.cast(image[None], tf.float32) if has_pixel_stage else model.fitted(image[None])
        tiles = model.tiles(tuple(whole.shape[1:3]))
        if len(tiles) == 1:
            return of_tile(whole, watch)
        shape = [to_logits(side) for side in whole.shape[1:3]]
        total = np.zeros((*shape, model.output_channels), np.float32)
        weights = np.zeros((*shape, 1), np.float32)
        for (rows, columns), _ in tiles:
            part = of_tile(whole[:, rows, columns], watch)
            fading = _fading(*part.shape[:2])
            window = tuple(slice(to_logits(span.start), to_logits(span.stop)) for span in (rows, columns))
            total[window] += part * fading
            weights[window] += fading
        return np.divide(total, weights, out=total)

    return logits


def _fading(rows: int, columns: int) -> np.ndarray:
    """Returns a tile's weights [rows, columns, 1], which fall from its middle to nearly zero at its edges."""
    down = np.bartlett(rows + 2)[1:-1]
    across = np.bartlett(columns + 2)[1:-1]
    return np.outer(down, across)[..., None]


def patch_reader(model: LinearProbe, teacher: Any) -> Callable[[np.ndarray], Patches]:
    """Returns a function from an image to its patches. The teacher's head reads the same features."""
    encode = _encoder(model)
    decode_as_teacher = None if teacher is None else _decoder(teacher)
    upsampling = Upsampling("half_pixel", model.encoder.stride)
    random_layer = [] if model.pixels is None else model.pixels.get_weights()
    classes = model.num_classes

    def read(image: np.ndarray) -> Patches:
        fitted = model.fitted(image[None])
        tokens = encode(fitted)
        grid = tuple(tokens.shape[1:3])
        phi = _patch_features(tokens.shape[-1])(tokens).numpy()[0]
        responses = _filter_responses()(tf.cast(image[None], tf.float32)) if random_layer else None

        def predicted() -> np.ndarray:
            assert decode_as_teacher is not None
            logits = decode_as_teacher(tokens, fitted, responses).final[0, ..., : teacher.num_classes]
            return tf.image.resize(logits, image.shape[:2]).numpy().argmax(axis=-1)

        def targets(labels: np.ndarray) -> np.ndarray:
            return upsampling.transposed(labels, grid, classes).reshape(-1, classes)

        pixels = None
        if responses is not None:
            pixels = PixelSums(responses.numpy()[0], random_layer, phi.reshape(*grid, -1), classes)
        return Patches(phi.astype(np.float64), targets, predicted, pixels)

    return read


def _encoder(model: LinearProbe) -> Callable[[tf.Tensor], tf.Tensor]:
    """Returns a function from a fitted image to its tokens, rounded as in a cache, so that one changes nothing."""
    encode = model.kept_encoder or model.encoder.image_function()
    cache = model.feature_cache

    def tokens(image: tf.Tensor) -> tf.Tensor:
        def compute() -> np.ndarray:
            return tf.cast(encode(image), tf.float16).numpy()

        return tf.cast(cache.get(image.numpy(), compute) if cache else compute(), tf.float32)

    return tokens


def _decoder(model: LinearProbe) -> Callable[[tf.Tensor, tf.Tensor, tf.Tensor | None], Refined]:
    """Returns a function from a tile's tokens, its fitted image and its filter responses to its logits."""
    patch_weights = model.head.patch_kernel, tf.convert_to_tensor(model.head.bias)
    random_layer = [] if model.pixels is None else [tf.convert_to_tensor(weight) for weight in model.pixels.weights]
    pixel_weights = *random_layer, model.head.pixel_kernel

    def decode(tokens: tf.Tensor, fitted: tf.Tensor, responses: tf.Tensor | None) -> Refined:
        arguments = [_patch_logits(tokens.shape[-1])(tokens, *patch_weights), fitted]
        if responses is not None:  # A strip at a time, so that the ReLUs of a whole image are never in memory.
            rows = max(_STRIP_PIXELS // responses.shape[2], 1)
            starts = range(0, responses.shape[1], rows)
            strips = [_pixel_logits()(responses[:, start : start + rows], *pixel_weights) for start in starts]
            arguments.append(tf.concat(strips, axis=1))
        return _refining(model.spec.presence_power, responses is not None)(*arguments)

    return decode


@functools.cache
def _patch_features(depth: int) -> Any:
    return traced(head.patch_features, tf.TensorSpec([1, None, None, depth]))


@functools.cache
def _patch_logits(depth: int) -> Any:
    return traced(head.patch_logits, tf.TensorSpec([1, None, None, depth]), _MATRIX, _VECTOR)


@functools.cache
def _filter_responses() -> Any:
    return traced(pixel_stage.filter_responses, _IMAGE)


@functools.cache
def _pixel_logits() -> Any:
    return traced(pixel_stage.pixel_logits, _GRID, _MATRIX, _VECTOR, _MATRIX)


@functools.cache
def _refining(presence_power: float, has_pixel_stage: bool) -> Any:
    def refine(of_patches: tf.Tensor, fitted: tf.Tensor, *of_pixels: tf.Tensor) -> Refined:
        return refined(of_patches, fitted, presence_power, *of_pixels)

    return traced(refine, _GRID, _IMAGE, _GRID) if has_pixel_stage else traced(refine, _GRID, _IMAGE)
