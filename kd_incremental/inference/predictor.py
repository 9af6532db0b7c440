"""From an image of any size to a channel for each pixel, in bounded memory."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kd_incremental.core.bars import Bar
from kd_incremental.core.metrics import count_confusion
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE, one_large_image_at_a_time, tiles_of, working_shape
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.inference.segmenter import Segmenter

_MOST_LOGITS = 16_000_000  # Up to this many are enlarged at once, which is faster.


class Prediction(NamedTuple):
    channels: np.ndarray
    uncertainty: float
    """How unsure the model is of the image, from 0 to 1."""
    logits: np.ndarray | None
    """The `working_logits`, unless the image went through in tiles that were never joined."""


class Predictor:
    """Traces the model once, for every image size. `channels` limits the argmax to the first ones."""

    def __init__(self, model: Segmenter, channels: int | None = None) -> None:
        self._logits = model.logits_function()
        self._channels = channels
        self._working_size = model.spec.working_size
        self._tiles_itself = model.tiles_itself

    def logits(self, image: np.ndarray) -> np.ndarray:
        """The logits of a tile, or of an image that is small enough to need no tiles."""
        return self._logits(image)[..., : self._channels]

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return self._segment(image, lambda logits: None)[0]

    def prediction(self, image: np.ndarray) -> Prediction:
        samples: list[np.ndarray] = []

        def keep(logits: np.ndarray) -> None:
            step = max(max(logits.shape[:2]) // 64, 1)
            samples.append(logits[::step, ::step].reshape(-1, logits.shape[-1]).copy())

        channels, logits = self._segment(image, keep)
        return Prediction(channels, uncertainty(np.concatenate(samples)), logits)

    def _segment(self, image: np.ndarray, watch: Callable[[np.ndarray], None]) -> tuple[np.ndarray, np.ndarray | None]:
        result = np.zeros(image.shape[:2], np.int32)
        with one_large_image_at_a_time(result.shape):
            if working_shape(image.shape, self._working_size) == result.shape and not self._tiles_itself:
                for seen, kept in (tiles := tiles_of(result.shape)):
                    watch(logits := self.logits(image[seen])[kept])
                    result[seen][kept] = logits.argmax(axis=-1)
                return result, logits if len(tiles) == 1 else None
            watch(logits := self.working_logits(image))
            if result.size * logits.shape[-1] <= _MOST_LOGITS:
                return tf.image.resize(logits, result.shape).numpy().argmax(axis=-1).astype(np.int32), logits
            best = np.full(result.shape, -np.inf, np.float32)
            for channel in range(logits.shape[-1]):  # One at a time: all of them at a photo's size take gigabytes.
                enlarged = tf.image.resize(logits[..., channel, None], result.shape).numpy()[..., 0]
                result[enlarged > best] = channel
                np.maximum(best, enlarged, out=best)
        return result, logits

    def probabilities(self, image: np.ndarray, order: np.ndarray, logits: np.ndarray | None = None) -> np.ndarray:
        """float32 [height, width, channels], with the channels in `order`. A prediction's `logits` save a pass."""
        with one_large_image_at_a_time(image.shape):
            logits = self.working_logits(image) if logits is None else logits
            values = tf.image.resize(logits[..., order], image.shape[:2]).numpy()
        values -= values.max(axis=-1, keepdims=True)
        np.exp(values, out=values)
        values /= values.sum(axis=-1, keepdims=True)
        return values

    def working_logits(self, image: np.ndarray) -> np.ndarray:
        """The logits of a whole image, on the grid at which the model works."""
        working = working_shape(image.shape, self._working_size)
        small = image if working == image.shape[:2] else shrink(tf.constant(image[None]), working).numpy()[0]
        if self._tiles_itself:
            return self.logits(small)
        parts = [(tile, self.logits(small[tile.seen])) for tile in tiles_of(working)]
        logits = np.empty((*working, parts[0][1].shape[-1]), np.float32)
        for (seen, kept), part in parts:
            logits[seen][kept] = part[kept]
        return logits


def confusion_of(
    predict: Predictor, pairs: Iterable[tuple[np.ndarray, np.ndarray]], count: int | None, classes: int
) -> np.ndarray:
    """The confusion matrix over pairs of an image and its labels. `count` is for the progress bar."""
    each = in_order(lambda pair: count_confusion(pair[1], predict(pair[0]), classes), pairs, IMAGES_AT_ONCE)
    with Bar("Scoring", count, "images") as bar, tensor_float_32(False):
        return sum(bar.over(each), np.zeros((classes, classes + 1), np.int64))


def uncertainty(logits: np.ndarray) -> float:
    """From [points, channels]: the mean chance, by the model's own account, that a point's class is wrong."""
    return float(np.mean(1 - 1 / np.exp(logits - logits.max(axis=1, keepdims=True)).sum(axis=1)))


def shrink(images: tf.Tensor, size: Any) -> tf.Tensor:
    """uint8 images at a working size."""
    return tf.saturate_cast(tf.round(tf.image.resize(images, size, antialias=True)), tf.uint8)
