"""DeepLab-v3's decoder (Chen et al., 2017), in the variant that DKD's and STAR's programs use."""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import SimpleNamespace

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.model_spec import STAGES
from kd_incremental.devices.replicas import own_rows, replica_count
from kd_incremental.models.conv_norm import ConvNorm
from kd_incremental.models.convolution import pointwise
from kd_incremental.models.styles import Style

WIDTH = 256
"""The number of channels in each branch, and in "decoded"."""


class AsppV3(keras.layers.Layer):
    """Parallel branches, a projection, dropout and a 3x3 convolution, under a 1x1 classifier.

    The branches are a 1x1 convolution, a dilated 3x3 one for each rate, and a 1x1 one on the mean of the whole map.

    Args:
        inputs: The number of the encoder's channels.
        outputs: The number of logits.
        rates: The dilation rate of each 3x3 branch.
        style: The encoder's. The decoder's norms have PyTorch's epsilon whatever it says.
    """

    feature_names = (*STAGES, "decoded", "small_logits", "kernel", "bias")
    """The features that a DeepLab with this decoder adds for losses to read. The stages are the encoder's."""
    class_features = ("small_logits", "kernel", "bias")
    """Those that have one channel for each class."""
    linear_width = WIDTH + 1
    """The length of each vector of `linear_inputs`."""

    def __init__(self, inputs: int, outputs: int, rates: tuple[int, ...], style: Style) -> None:
        super().__init__(name="aspp_v3")
        style = dataclasses.replace(style, epsilon=1e-5)
        conv = functools.partial(ConvNorm, outputs=WIDTH, style=style, wide=True)
        branch_count = len(rates) + 2
        self.convs = {
            "plain": conv(inputs, size=1, name="plain"),
            **{f"atrous{i}": conv(inputs, size=3, rate=rate, name=f"atrous{i}") for i, rate in enumerate(rates)},
            "pooled": conv(inputs, size=1, name="pooled"),
            "project": conv(branch_count * WIDTH, size=1, name="project"),
            "last": conv(WIDTH, size=3, name="last"),
        }
        self.kernel = self.add_weight(name="kernel", shape=(WIDTH, outputs), initializer="zeros", autocast=False)
        self.bias = self.add_weight(name="bias", shape=(outputs,), initializer="zeros", autocast=False)
        self._dropout = SimpleNamespace(rate=0.0, seed=None)
        self.built = True

    @property
    def body(self) -> tuple[ConvNorm, ...]:
        """The layers between the encoder and the classifier, in the order of the computation."""
        return tuple(self.convs.values())

    def use_dropout(self, rate: float, seed: Callable[[], tf.Tensor]) -> None:
        """Turns on dropout after the projection, in training.

        Args:
            rate: The share of the values to drop.
            seed: Returns the current update's int32 [2] seed, so that a resumed run drops the same values.
        """
        self._dropout.rate = rate
        self._dropout.seed = seed

    def randomize(self, rng: np.random.Generator, gain: float = 1.0) -> None:
        """Draws the classifier's weights from `rng`. It ignores `gain`, since the norms before it set the scale."""
        self.kernel.assign(rng.normal(0, math.sqrt(2 / WIDTH), tuple(self.kernel.shape)).astype(np.float32))
        self.bias.assign(rng.uniform(-1, 1, tuple(self.bias.shape)).astype(np.float32) / math.sqrt(WIDTH))

    def call(self, x: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        """Applies everything but the classifier.

        Args:
            x: The encoder's output, [batch, rows, columns, inputs].
            training: Whether dropout, and the norms that have a momentum, act as in training.

        Returns:
            The feature "decoded", float32 [batch, rows, columns, WIDTH].
        """
        *spatial, pooled, project, last = self.body
        branches = [conv(x) for conv in spatial]
        image_level = pooled(tf.reduce_mean(x, [1, 2], keepdims=True))
        branches.append(tf.zeros_like(branches[0]) + image_level)  # The sum spreads it over every patch.
        x = project(tf.concat(branches, axis=-1))
        if training and self._dropout.rate:
            x = self._apply_dropout(x)
        return tf.cast(last(x), tf.float32)

    def _apply_dropout(self, x: tf.Tensor) -> tf.Tensor:
        """Returns `x` with a random share of its values at zero, and the others scaled up to keep the mean."""
        rate = self._dropout.rate
        # The noise is drawn for the global batch, so that several devices drop what one would.
        global_shape = tf.shape(x) * [replica_count(), 1, 1, 1]
        noise = own_rows(tf.random.stateless_uniform(global_shape, self._dropout.seed()))
        kept = tf.cast(noise >= rate, x.dtype)
        return x * (kept / (1 - rate))

    def features(self, x: tf.Tensor, training: bool = False) -> dict[str, tf.Tensor]:
        """Runs the decoder.

        Args:
            x: The encoder's output, [batch, rows, columns, inputs].
            training: As for `call`.

        Returns:
            "decoded" [batch, rows, columns, WIDTH] and "small_logits" [batch, rows, columns, outputs]; and the
            classifier's "kernel" [WIDTH, outputs] and "bias" [outputs], which DKD and STAR apply themselves.
        """
        decoded = self(x, training=training)
        kernel = tf.convert_to_tensor(self.kernel)
        bias = tf.convert_to_tensor(self.bias)
        small_logits = pointwise(decoded, kernel) + bias
        return {"decoded": decoded, "small_logits": small_logits, "kernel": kernel, "bias": bias}

    def linear_inputs(self, x: np.ndarray) -> np.ndarray:
        """Computes the vectors of which each patch's logits are a linear function, for ridge.

        Args:
            x: The encoder's output for one image, [rows, columns, inputs].

        Returns:
            float64 [rows, columns, `linear_width`]: "decoded", and then a 1 for the bias.
        """
        decoded = self(tf.constant(x[None])).numpy()[0]
        ones = np.ones((*decoded.shape[:2], 1))
        return np.concatenate([decoded, ones], axis=-1)

    def set_linear(self, weights: np.ndarray) -> None:
        """Sets the classifier so that the logits are `linear_inputs(x) @ weights`.

        Args:
            weights: [`linear_width`, outputs]. The last row is the bias.
        """
        self.kernel.assign(weights[:-1].astype(np.float32))
        self.bias.assign(weights[-1].astype(np.float32))
