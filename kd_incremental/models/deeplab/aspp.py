"""DeepLab-v2's decoder: atrous spatial pyramid pooling."""

import itertools
import math

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.model_spec import BRANCHES
from kd_incremental.models.convolution import pointwise, shifted_sum

# One position in one branch's 3x3 kernel: (branch, kernel row, kernel column).
KernelPosition = tuple[int, int, int]
# Ridge gives each kernel position weights of its own only if that makes at most this many unknowns for each class.
_MOST_UNTIED_WEIGHTS = 2048


class Aspp(keras.layers.Layer):
    """Parallel dilated 3x3 convolutions with bias, from the encoder's features to logits. Their outputs are summed.

    The branches are the dilation layers d^i of Eq. 7. Their weights are stacked: `kernel` is
    [branches, 3, 3, inputs, outputs], and `bias` is [branches, outputs].

    Args:
        inputs: The number of the encoder's channels.
        outputs: The number of logits.
        rates: The dilation rate of each branch.
    """

    feature_names = BRANCHES
    """The features that it adds for losses to read."""
    class_features = BRANCHES
    """Those that have one channel for each class."""
    body: tuple[()] = ()
    """The layers between the encoder and the last linear map. Unlike DeepLab-v3's decoder, this one has none."""

    def __init__(self, inputs: int, outputs: int, rates: tuple[int, ...]) -> None:
        super().__init__(name="aspp")
        self.rates = tuple(rates)
        self.kernel = self.add_weight(name="kernel", shape=(len(rates), 3, 3, inputs, outputs), initializer="zeros")
        self.bias = self.add_weight(name="bias", shape=(len(rates), outputs), initializer="zeros", autocast=False)
        self.built = True

    def randomize(self, rng: np.random.Generator, gain: float = 1.0) -> None:
        """Draws each branch's kernel from `rng` by Glorot's uniform rule, scaled by `gain`."""
        inputs, outputs = self.kernel.shape[-2:]
        fan_in_and_out = 3 * 3 * (inputs + outputs)
        limit = gain * math.sqrt(6 / fan_in_and_out)
        self.kernel.assign(rng.uniform(-limit, limit, tuple(self.kernel.shape)).astype(np.float32))

    def call(self, x: tf.Tensor) -> list[tf.Tensor]:
        """Applies every branch.

        A 3x3 convolution is nine 1x1 convolutions, shifted and summed. With few output channels it is far cheaper to
        shift their results than the wide input. So one matrix product serves every kernel position of every branch.

        Args:
            x: The encoder's output, [batch, rows, columns, inputs].

        Returns:
            Each branch's output, float32 [batch, rows, columns, outputs].
        """
        inputs = self.kernel.shape[3]
        # The product's channels run over (branch, kernel column, kernel row, class).
        matrix = tf.reshape(tf.transpose(self.kernel, [3, 0, 2, 1, 4]), [inputs, -1])
        products = tf.cast(pointwise(x, matrix), tf.float32)
        kernel_columns = tf.split(products, 3 * len(self.rates), axis=-1)
        branches = []
        for branch, (rate, bias) in enumerate(zip(self.rates, tf.unstack(self.bias), strict=True)):
            own_columns = kernel_columns[3 * branch : 3 * branch + 3]
            kernel_rows = tf.split(shifted_sum(own_columns, rate, axis=2), 3, axis=-1)
            branches.append(shifted_sum(kernel_rows, rate, axis=1) + bias)
        return branches

    def features(self, x: tf.Tensor, training: bool = False) -> dict[str, tf.Tensor]:
        """Runs the decoder.

        Args:
            x: The encoder's output, [batch, rows, columns, inputs].
            training: Not used, since this decoder has no norm or dropout.

        Returns:
            "branch1" to "branch4", and their sum "small_logits". Each is float32 [batch, rows, columns, outputs].
        """
        branches = self(x)
        by_name = dict(zip(BRANCHES, branches, strict=True))
        return {**by_name, "small_logits": tf.add_n(branches)}

    # The rest lets ridge fit this layer by least squares, as one linear map.

    @property
    def linear_width(self) -> int:
        """The length of each vector of `linear_inputs`."""
        inputs = self.kernel.shape[3]
        return len(self._tied_positions()) * inputs + 1

    def _tied_positions(self) -> list[list[KernelPosition]]:
        """Returns the groups of kernel positions that share their weights in a least-squares fit.

        The branches' centres all read the same patch, and make the first group. On a narrow encoder, each other
        position is a group of its own. On a wide one they make a single group, which keeps the fit small.
        """
        positions = list(itertools.product(range(len(self.rates)), range(3), range(3)))
        centres = [position for position in positions if position[1:] == (1, 1)]
        others = [position for position in positions if position[1:] != (1, 1)]
        inputs = self.kernel.shape[3]
        if (1 + len(others)) * inputs > _MOST_UNTIED_WEIGHTS:
            return [centres, others]
        return [centres, *([position] for position in others)]

    def linear_inputs(self, x: np.ndarray) -> np.ndarray:
        """Computes the vectors of which each patch's logits are a linear function, under tied weights.

        Args:
            x: The encoder's output for one image, [rows, columns, inputs].

        Returns:
            float64 [rows, columns, `linear_width`]. For each group of `_tied_positions`, it holds the mean of the
            features that those positions read. It ends in a 1, for the bias.
        """
        rows, columns, inputs = x.shape
        margin = max(self.rates)
        padded = np.pad(x, [(margin, margin), (margin, margin), (0, 0)])
        result = np.ones((rows, columns, self.linear_width))
        for number, group in enumerate(self._tied_positions()):
            total = np.zeros_like(x)
            for branch, kernel_row, kernel_column in group:
                rate = self.rates[branch]
                top = margin + (kernel_row - 1) * rate
                left = margin + (kernel_column - 1) * rate
                total += padded[top : top + rows, left : left + columns]
            result[..., number * inputs : (number + 1) * inputs] = total / len(group)
        return result

    def set_linear(self, weights: np.ndarray) -> None:
        """Sets the kernel and the bias so that the branches' sum is `linear_inputs(x) @ weights`.

        Args:
            weights: [`linear_width`, outputs]. The last row is the bias, which the branches share evenly.
        """
        groups = self._tied_positions()
        kernel = np.zeros(self.kernel.shape, np.float32)
        for group, group_weights in zip(groups, np.split(weights[:-1], len(groups)), strict=True):
            for position in group:
                kernel[position] = group_weights / len(group)
        branches = len(self.rates)
        bias = np.tile(weights[-1] / branches, (branches, 1))
        self.set_weights([kernel, bias])
