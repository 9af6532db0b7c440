"""From an image of any size to a channel for each pixel, in bounded memory."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import background_of
from kd_incremental.core.metrics import count_confusion
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import (
    IMAGES_AT_ONCE,
    Tile,
    equal_tiles,
    one_large_image_at_a_time,
    resized_image,
    tiles_of,
    working_shape,
)
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.inference.decision import Decision, softmax
from kd_incremental.inference.segmenter import Segmenter
from kd_incremental.inference.uncertainty import Uncertainty

_LOGITS_IN_A_STRIP = 16_000_000


class Strip(NamedTuple):
    """The logits of some whole rows of an image, at the image's own size."""

    rows: slice
    logits: np.ndarray


class Prediction(NamedTuple):
    """What `predict` finds in one photo."""

    channels: np.ndarray
    """int32 [height, width]."""
    uncertainty: float
    """From 0 to 1. See `uncertainty.py`."""


class Predictor:
    """Predicts with a model as it is now.

    Args:
        model: The model, which is traced once for every image size.
        channels: How many of the first channels may be predicted. By default all.
        tile_size: Cuts images into squares of this side, and predicts each as an image of its own.
    """

    def __init__(self, model: Segmenter, channels: int | None = None, tile_size: int | None = None) -> None:
        self._logits = model.logits_function()
        self._spec = model.spec
        self._tiles_itself = model.tiles_itself
        self._channels = channels
        self._decision = Decision()
        self._tile_size = tile_size

    def deciding(self, decision: Decision) -> "Predictor":
        """Returns a predictor whose logits become classes by that decision. It shares this one's trace."""
        other = copy.copy(self)
        other._decision = decision
        return other

    def __call__(self, image: np.ndarray, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Returns each pixel's channel. `shape` is the height and width of the photo, if `image` is its `shrunk`."""
        return self._predict(image, shape or image.shape[:2], _ignore, _ignore)

    def prediction(self, image: np.ndarray, see: Callable[[Strip], None] | None = None) -> Prediction:
        """Returns each pixel's channel, and the uncertainty. `see` is shown the logits, from the top down."""
        uncertainty = Uncertainty(background_of(self._spec.class_names))
        channels = self._predict(
            image, image.shape[:2], lambda logits: uncertainty.add(logits[..., : self._channels]), see or _ignore
        )
        return Prediction(channels, uncertainty.value)

    def probabilities(self, image: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Returns float32 [height, width, channels], with the channels in `order`."""
        result = np.empty((*image.shape[:2], len(order)), np.float32)
        with one_large_image_at_a_time(image.shape):
            for rows, logits in self._strips(image, image.shape[:2], _ignore):
                result[rows] = softmax(logits[..., order])
        return result

    def logits(self, image: np.ndarray, watch: Callable[[np.ndarray], None] | None = None) -> np.ndarray:
        """Returns the logits of an image that needs no shrinking, and that the model takes in one piece."""
        return self._logits(image, watch or _ignore)[..., : self._channels]

    def shrunk(self, image: np.ndarray) -> np.ndarray:
        """Returns an image at the model's working size."""
        shape = working_shape(image.shape, self._spec.working_size)
        if self._spec.pixel_stage or shape == image.shape[:2]:
            return resized_image(image, shape)  # As in learning: a pixel stage would notice the other rounding.
        return shrink(tf.constant(image[None]), shape).numpy()[0]

    def _predict(
        self,
        image: np.ndarray,
        shape: tuple[int, ...],
        watch: Callable[[np.ndarray], None],
        see: Callable[[Strip], None],
    ) -> np.ndarray:
        """Returns the channels at that `shape`. `watch` is shown each tile's raw logits, and `see` each final strip."""
        channels = np.empty(shape, np.int32)
        with one_large_image_at_a_time(shape):
            for strip in self._strips(image, shape, watch):
                see(strip)
                channels[strip.rows] = self._decision.channels(strip.logits)
            return self._decision.without_small_objects(channels)

    def _strips(
        self, image: np.ndarray, shape: tuple[int, ...], watch: Callable[[np.ndarray], None]
    ) -> Iterator[Strip]:
        """Yields an image's logits at that height and width. All of them at once can take gigabytes."""
        if self._tile_size is not None:

            def as_own_image(tile: np.ndarray) -> np.ndarray:
                return tf.image.resize(self._working_logits(self.shrunk(tile), watch), tile.shape[:2]).numpy()

            return _by_rows_of_tiles(image, equal_tiles(shape, self._tile_size, self._tile_size // 8), as_own_image)
        small = self.shrunk(image)
        if small.shape[:2] == shape and not self._tiles_itself:
            return _by_rows_of_tiles(small, tiles_of(shape), lambda tile: self.logits(tile, watch))
        return _enlarged(self._working_logits(small, watch), shape)

    def _working_logits(self, small: np.ndarray, watch: Callable[[np.ndarray], None]) -> np.ndarray:
        """Returns all the logits of an image at the working size, on the grid at which the model gives them."""
        if self._tiles_itself:
            return self.logits(small, watch)
        strips = _by_rows_of_tiles(small, tiles_of(small.shape), lambda tile: self.logits(tile, watch))
        return np.concatenate([strip.logits for strip in strips])


def _ignore(_: object) -> None:
    pass


def _by_rows_of_tiles(
    image: np.ndarray, tiles: list[Tile], logits_of: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Strip]:
    """Yields a strip for each row of `tiles`, which come in reading order."""
    top = 0
    parts: list[np.ndarray] = []
    for seen, kept in tiles:
        parts.append(logits_of(image[seen])[kept])
        if sum(part.shape[1] for part in parts) == image.shape[1]:
            logits = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
            parts = []
            yield Strip(slice(top, top + len(logits)), logits)
            top += len(logits)


def _enlarged(logits: np.ndarray, shape: tuple[int, ...]) -> Iterator[Strip]:
    """Yields `tf.image.resize(logits, shape)`, a strip at a time."""
    height, width = shape
    rows_at_once = max(_LOGITS_IN_A_STRIP // (width * logits.shape[-1]), 1)
    if height <= rows_at_once:
        yield Strip(slice(0, height), logits if logits.shape[:2] == shape else tf.image.resize(logits, shape).numpy())
        return
    scale = np.float32(len(logits)) / np.float32(height)
    places = (np.arange(height, dtype=np.float32) + 0.5) * scale - 0.5
    above = np.maximum(np.floor(places), 0).astype(int)
    below = np.minimum(np.ceil(places), len(logits) - 1).astype(int)
    weight_below = (places - np.floor(places))[:, None, None]
    for top in range(0, height, rows_at_once):
        rows = slice(top, min(top + rows_at_once, height))
        first = above[top]
        needed = logits[first : below[rows][-1] + 1]
        wide = tf.image.resize(needed, (len(needed), width)).numpy()
        upper = wide[above[rows] - first]
        yield Strip(rows, upper + (wide[below[rows] - first] - upper) * weight_below[rows])


def confusion_of(
    predict: Predictor, pairs: Iterable[tuple[np.ndarray, np.ndarray]], count: int | None, classes: int
) -> np.ndarray:
    """Returns the confusion matrix over pairs of an image and its labels. `count` is for the progress bar.

    An image may be the `shrunk` one. It is scored at the size of its labels.
    """

    def of_pair(pair: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        image, labels = pair
        return count_confusion(labels, predict(image, labels.shape), classes)

    with Bar("Scoring", count, "images") as bar, tensor_float_32(False):
        return sum(bar.over(in_order(of_pair, pairs, IMAGES_AT_ONCE)), np.zeros((classes, classes + 1), np.int64))


def shrink(images: tf.Tensor, size: Any) -> tf.Tensor:
    """Returns uint8 images [batch, height, width, 3] at a smaller size."""
    return tf.saturate_cast(tf.round(tf.image.resize(images, size, antialias=True)), tf.uint8)
