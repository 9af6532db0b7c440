"""From an image of any size to a channel for each pixel, in bounded memory."""

from typing import Any

import numpy as np
import tensorflow as tf

from kd_incremental.core.tiles import tiles_of, turn_for, working_shape
from kd_incremental.models.deeplab import DeepLab
from kd_incremental.models.folded import folded_encoder

_MOST_LOGITS = 16_000_000  # Up to this many are enlarged at once, which is faster.


class Predictor:
    """Traces the model once, for every image size. `channels` limits the argmax to the first ones."""

    def __init__(self, model: DeepLab, channels: int | None = None) -> None:
        def decode(encoded: tf.Tensor, images: tf.Tensor) -> tf.Tensor:
            return model.decode({"block5": encoded}, images)["logits"][0, :, :, :channels]

        encoded = tf.TensorSpec([1, None, None, model.encoder.channels], model.encoder.compute_dtype)
        self._working_size = model.spec.working_size
        self._encode = folded_encoder(model)
        self._decode = tf.function(decode, autograph=False).get_concrete_function(
            encoded, tf.TensorSpec([1, None, None, 3], tf.uint8)
        )

    def logits(self, image: np.ndarray) -> np.ndarray:
        """Of one tile, or of an image that needs none."""
        return np.asarray(memoryview(self._decode(self._encode(image[None]), tf.constant(image[None]))))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        result, working = np.zeros(image.shape[:2], np.int32), working_shape(image.shape, self._working_size)
        with turn_for(result.shape):
            if working == result.shape:
                for seen, kept in tiles_of(working):
                    result[seen][kept] = self.logits(image[seen])[kept].argmax(axis=-1)
                return result
            small = shrink(tf.constant(image[None]), working).numpy()[0]
            parts = [(tile, self.logits(small[tile.seen])) for tile in tiles_of(working)]
            logits = np.empty((*working, parts[0][1].shape[-1]), np.float32)
            for (seen, kept), part in parts:
                logits[seen][kept] = part[kept]
            if result.size * logits.shape[-1] <= _MOST_LOGITS:
                return tf.image.resize(logits, result.shape).numpy().argmax(axis=-1).astype(np.int32)
            best = np.full(result.shape, -np.inf, np.float32)
            for channel in range(logits.shape[-1]):  # One at a time: all of them at a photo's size take gigabytes.
                enlarged = tf.image.resize(logits[..., channel, None], result.shape).numpy()[..., 0]
                result[enlarged > best] = channel
                np.maximum(best, enlarged, out=best)
        return result


def shrink(images: tf.Tensor, size: Any) -> tf.Tensor:
    """uint8 images at a working size."""
    return tf.saturate_cast(tf.round(tf.image.resize(images, size, antialias=True)), tf.uint8)
