"""The probe's one linear layer."""

import keras
import numpy as np
import tensorflow as tf

_TEMPERATURE = 0.1


class LinearHead(keras.layers.Layer):
    """From the tokens of four blocks, [batch, rows, columns, 4 * width], to each patch's logits.

    Its input phi is a patch's own tokens, and then its context: the last two blocks, averaged over the image's patches
    by how much each resembles this one. The context lets a wheel borrow from the rest of its bus.
    """

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__(name="head", dtype="float32")
        self.width = width
        self.linear_width = 6 * width + 1
        self.kernel = self.add_weight(name="kernel", shape=(6 * width, outputs), initializer="zeros")
        self.bias = self.add_weight(name="bias", shape=(outputs,), initializer="zeros")
        self.built = True

    def randomize(self, rng: np.random.Generator, gain: float = 1.0) -> None:
        limit = gain * np.sqrt(6 / sum(self.kernel.shape))
        self.kernel.assign(rng.uniform(-limit, limit, tuple(self.kernel.shape)).astype(np.float32))

    def call(self, tokens: tf.Tensor) -> tf.Tensor:
        patches = self._flat(tokens)
        own, context = tf.split(self.kernel, [4 * self.width, 2 * self.width])
        # Averaging a few logits is cheaper than averaging the tokens, and gives the same.
        logits = patches @ own + self._resemblance(patches) @ (patches[..., 2 * self.width :] @ context) + self.bias
        return tf.reshape(logits, [-1, tf.shape(tokens)[1], tf.shape(tokens)[2], self.kernel.shape[1]])

    def linear_inputs(self, tokens: tf.Tensor) -> tf.Tensor:
        """phi, [batch, patches, linear_width]."""
        patches = self._flat(tokens)
        context = self._resemblance(patches) @ patches[..., 2 * self.width :]
        return tf.concat([patches, context, tf.ones_like(patches[..., :1])], -1)

    def set_linear(self, weights: np.ndarray) -> None:
        self.set_weights([weights[:-1], weights[-1]])

    def _flat(self, tokens: tf.Tensor) -> tf.Tensor:
        return tf.reshape(tokens, [tf.shape(tokens)[0], -1, 4 * self.width])

    def _resemblance(self, patches: tf.Tensor) -> tf.Tensor:
        last = patches[..., 3 * self.width :]  # Of unit length, so the products are cosines.
        return tf.nn.softmax(tf.matmul(last / _TEMPERATURE, last, transpose_b=True))
