"""From an image of any size to a channel for each pixel, in bounded memory."""

import numpy as np
import tensorflow as tf

from kd_incremental.core.tiles import tiles_of, turn_for
from kd_incremental.models.deeplab import DeepLab
from kd_incremental.models.folded import folded_encoder


class Predictor:
    """Traces the model once, for every image size. `channels` limits the argmax to the first ones."""

    def __init__(self, model: DeepLab, channels: int | None = None) -> None:
        def decode(encoded: tf.Tensor, images: tf.Tensor) -> tf.Tensor:
            return model.decode({"block5": encoded}, images)["logits"][0, :, :, :channels]

        encoded = tf.TensorSpec([1, None, None, model.encoder.channels], model.encoder.compute_dtype)
        self._encode = folded_encoder(model)
        self._decode = tf.function(decode, autograph=False).get_concrete_function(
            encoded, tf.TensorSpec([1, None, None, 3], tf.uint8)
        )

    def logits(self, image: np.ndarray) -> np.ndarray:
        """Of one tile, or of an image that needs none."""
        return np.asarray(memoryview(self._decode(self._encode(image[None]), tf.constant(image[None]))))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        result = np.empty(image.shape[:2], np.int32)
        with turn_for(result.shape):
            for seen, kept in tiles_of(result.shape):
                result[seen][kept] = self.logits(image[seen])[kept].argmax(axis=-1)
        return result
