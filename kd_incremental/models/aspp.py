"""DeepLab-v2's decoder: atrous spatial pyramid pooling."""

import math

import keras
import numpy as np
import tensorflow as tf


class Aspp(keras.layers.Layer):
    """Parallel dilated 3x3 convolutions with bias. Returns each branch, in float32.

    A 3x3 convolution is nine 1x1 convolutions, shifted and summed. With few output channels it is far
    cheaper to shift those than the wide input, so every tap of every branch is one matrix product.
    """

    def __init__(self, inputs: int, outputs: int, rates: tuple[int, ...]) -> None:
        super().__init__(name="aspp")
        self.rates = tuple(rates)
        self.kernel = self.add_weight(name="kernel", shape=(len(rates), 3, 3, inputs, outputs), initializer="zeros")
        self.bias = self.add_weight(name="bias", shape=(len(rates), outputs), initializer="zeros", autocast=False)
        self.built = True

    def randomize(self, rng: np.random.Generator, gain: float = 1.0) -> None:
        """Glorot-uniform, for each branch."""
        limit = gain * math.sqrt(6 / (9 * sum(self.kernel.shape[-2:])))
        self.kernel.assign(rng.uniform(-limit, limit, tuple(self.kernel.shape)).astype(np.float32))

    def call(self, x: tf.Tensor) -> list[tf.Tensor]:
        # The product's channels run over (branch, kernel column, kernel row, class).
        matrix = tf.reshape(tf.transpose(self.kernel, [3, 0, 2, 1, 4]), [1, 1, self.kernel.shape[3], -1])
        taps = tf.cast(tf.nn.conv2d(x, matrix, 1, "VALID"), tf.float32)
        columns = tf.split(taps, 3 * len(self.rates), axis=-1)
        branches = []
        for i, (rate, bias) in enumerate(zip(self.rates, tf.unstack(self.bias), strict=True)):
            rows = tf.split(_shifted_sum(columns[3 * i : 3 * i + 3], rate, axis=2), 3, axis=-1)
            branches.append(_shifted_sum(rows, rate, axis=1) + bias)
        return branches


def _shifted_sum(taps: list[tf.Tensor], rate: int, axis: int) -> tf.Tensor:
    """taps[0][i - rate] + taps[1][i] + taps[2][i + rate] along `axis`, with zeros beyond the edges."""
    before, centre, after = taps
    leading = (slice(None),) * axis

    def pad(x: tf.Tensor, amounts: list[int]) -> tf.Tensor:
        return tf.pad(x, [amounts if i == axis else [0, 0] for i in range(4)])

    before = pad(before, [rate, 0])[(*leading, slice(None, -rate))]
    after = pad(after, [0, rate])[(*leading, slice(rate, None))]
    return before + centre + after
