"""The probe's one linear layer.

Its input phi is a patch's own tokens from four blocks, and then its context: the last two blocks, averaged over the
image's patches by how much each resembles this one. The context lets a wheel borrow from the rest of its bus. With a
pixel stage, the pixel's own features come first.
"""

import keras
import numpy as np
import tensorflow as tf

_TEMPERATURE = 0.1


class LinearHead(keras.layers.Layer):
    """Holds the weights. `width` is that of one token, and `pixel_features` is 0 without a pixel stage."""

    def __init__(self, width: int, outputs: int, pixel_features: int = 0) -> None:
        super().__init__(name="head", dtype="float32")
        self.pixel_features = pixel_features
        self.linear_width = pixel_features + 6 * width + 1
        self.kernel = self.add_weight(name="kernel", shape=(self.linear_width - 1, outputs), initializer="zeros")
        self.bias = self.add_weight(name="bias", shape=(outputs,), initializer="zeros")
        self.built = True

    def randomize(self, rng: np.random.Generator, gain: float = 1.0) -> None:
        limit = gain * np.sqrt(6 / sum(self.kernel.shape))
        self.kernel.assign(rng.uniform(-limit, limit, tuple(self.kernel.shape)).astype(np.float32))

    @property
    def pixel_kernel(self) -> tf.Tensor:
        return tf.convert_to_tensor(self.kernel)[: self.pixel_features]

    @property
    def patch_kernel(self) -> tf.Tensor:
        return tf.convert_to_tensor(self.kernel)[self.pixel_features :]

    def call(self, tokens: tf.Tensor) -> tf.Tensor:
        """Returns each patch's logits, from the tokens of four blocks: [batch, rows, columns, 4 * width]."""
        return patch_logits(tokens, self.patch_kernel, tf.convert_to_tensor(self.bias))

    def set_linear(self, weights: np.ndarray) -> None:
        self.set_weights([weights[:-1], weights[-1]])


def patch_logits(tokens: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    """Returns `patch_features(tokens)` times the weights, as [batch, rows, columns, classes]."""
    own, context, resemblance = _parts(tokens)
    # Averaging a few logits is cheaper than averaging the tokens, and gives the same.
    logits = own @ kernel[: own.shape[-1]] + resemblance @ (context @ kernel[own.shape[-1] :]) + bias
    return tf.reshape(logits, tf.concat([tf.shape(tokens)[:3], tf.shape(bias)], 0))


def patch_features(tokens: tf.Tensor) -> tf.Tensor:
    """Returns each patch's part of phi, [batch, patches, 6 * width + 1]."""
    own, context, resemblance = _parts(tokens)
    return tf.concat([own, resemblance @ context, tf.ones_like(own[..., :1])], -1)


def _parts(tokens: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Returns the tokens as rows, those of the last two blocks, and the weights that average those."""
    width = tokens.shape[-1] // 4
    own = tf.reshape(tokens, [tf.shape(tokens)[0], -1, 4 * width])
    last = own[..., 3 * width :]  # Of unit length, so the products are cosines.
    return own, own[..., 2 * width :], tf.nn.softmax(tf.matmul(last / _TEMPERATURE, last, transpose_b=True))
