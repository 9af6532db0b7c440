"""DeepLab-v2's decoder: atrous spatial pyramid pooling."""

import math

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.model_spec import BRANCHES
from kd_incremental.models.convolution import pointwise, shifted_sum

# A branch, a kernel row and a kernel column.
Tap = tuple[int, int, int]
_WIDEST_FIT = 2048


class Aspp(keras.layers.Layer):
    """Parallel dilated 3x3 convolutions with bias. Returns each branch, in float32.

    A 3x3 convolution is nine 1x1 convolutions, shifted and summed. With few output channels it is far
    cheaper to shift those than the wide input, so every tap of every branch is one matrix product.
    """

    feature_names = class_features = BRANCHES
    body: tuple[()] = ()
    """The layers between the encoder and the last linear map."""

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
        matrix = tf.reshape(tf.transpose(self.kernel, [3, 0, 2, 1, 4]), [self.kernel.shape[3], -1])
        taps = tf.cast(pointwise(x, matrix), tf.float32)
        columns = tf.split(taps, 3 * len(self.rates), axis=-1)
        branches = []
        for i, (rate, bias) in enumerate(zip(self.rates, tf.unstack(self.bias), strict=True)):
            rows = tf.split(shifted_sum(columns[3 * i : 3 * i + 3], rate, axis=2), 3, axis=-1)
            branches.append(shifted_sum(rows, rate, axis=1) + bias)
        return branches

    def features(self, x: tf.Tensor, training: bool = False) -> dict[str, tf.Tensor]:
        branches = self(x)
        return {**dict(zip(BRANCHES, branches, strict=True)), "small_logits": tf.add_n(branches)}

    @property
    def linear_width(self) -> int:
        return len(self.tap_groups()) * self.kernel.shape[3] + 1

    def tap_groups(self) -> list[list[Tap]]:
        """The taps that share their weights in a direct fit: the centre, then the others as one or each alone."""
        outer = [(b, row, column) for b in range(len(self.rates)) for row in range(3) for column in range(3)]
        centre = [tap for tap in outer if tap[1:] == (1, 1)]
        outer = [tap for tap in outer if tap[1:] != (1, 1)]
        apart = (len(outer) + 1) * self.kernel.shape[3] <= _WIDEST_FIT
        return [centre, *([tap] for tap in outer)] if apart else [centre, outer]

    def linear_inputs(self, x: np.ndarray) -> np.ndarray:
        """From [rows, columns, inputs] to float64 [rows, columns, width]: the mean of each group's taps, then a 1."""
        groups = self.tap_groups()
        rows, columns, inputs = x.shape
        reach = max(self.rates)
        padded = np.pad(x, [(reach, reach), (reach, reach), (0, 0)])
        phi = np.ones((rows, columns, len(groups) * inputs + 1))
        for number, group in enumerate(groups):
            total = np.zeros_like(x)
            for branch, row, column in group:
                top, left = (reach + (place - 1) * self.rates[branch] for place in (row, column))
                total += padded[top : top + rows, left : left + columns]
            phi[..., number * inputs : (number + 1) * inputs] = total / len(group)
        return phi

    def set_linear(self, weights: np.ndarray) -> None:
        """Makes the branches' sum `linear_inputs(x) @ weights`."""
        groups = self.tap_groups()
        kernel = np.zeros(self.kernel.shape, np.float32)
        for group, block in zip(groups, np.split(weights[:-1], len(groups)), strict=True):
            for tap in group:
                kernel[tap] = block / len(group)
        self.set_weights([kernel, np.tile(weights[-1] / len(self.rates), (len(self.rates), 1))])
