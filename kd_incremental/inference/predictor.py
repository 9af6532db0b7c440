"""From an image of any size to a channel for each pixel, in bounded memory."""

import numpy as np
import tensorflow as tf

from kd_incremental.models.deeplab import DeepLab

WHOLE_PIXELS = 3_000_000
TILE = 1280
# Context on each side of a tile. With TILE it is a multiple of every stride, so tiles share one grid.
MARGIN = 224


class Predictor:
    """Traces the model once, for every image size. `channels` limits the argmax to the first ones."""

    def __init__(self, model: DeepLab, channels: int | None = None) -> None:
        def predict(image: tf.Tensor) -> tf.Tensor:
            logits = model(tf.cast(image[None], tf.float32))[0]
            return tf.argmax(logits[..., :channels], axis=-1, output_type=tf.int32)

        signature = [tf.TensorSpec([None, None, 3], tf.uint8)]
        self.whole = tf.function(predict, input_signature=signature, autograph=False)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        height, width = image.shape[:2]
        if height * width <= WHOLE_PIXELS:
            return self.whole(image).numpy()
        result = np.empty((height, width), np.int32)
        for top in range(0, height, TILE):
            for left in range(0, width, TILE):
                y, x = max(top - MARGIN, 0), max(left - MARGIN, 0)
                tile = self.whole(image[y : top + TILE + MARGIN, x : left + TILE + MARGIN]).numpy()
                result[top : top + TILE, left : left + TILE] = tile[top - y :, left - x :][:TILE, :TILE]
        return result
