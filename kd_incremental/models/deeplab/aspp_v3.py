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


class AsppV3(keras.layers.Layer):
    """Five branches, a projection, dropout and a 3x3 convolution give "decoded". A 1x1 classifier reads that."""

    feature_names = (*STAGES, "decoded", "small_logits", "kernel", "bias")
    class_features = ("small_logits", "kernel", "bias")
    linear_width = WIDTH + 1

    def __init__(self, inputs: int, outputs: int, rates: tuple[int, ...], style: Style) -> None:
        super().__init__(name="aspp_v3")
        conv = functools.partial(ConvNorm, outputs=WIDTH, style=dataclasses.replace(style, epsilon=1e-5), wide=True)
        self.convs = {
            "plain": conv(inputs, size=1, name="plain"),
            **{f"atrous{i}": conv(inputs, size=3, rate=rate, name=f"atrous{i}") for i, rate in enumerate(rates)},
            "pooled": conv(inputs, size=1, name="pooled"),
            "project": conv((len(rates) + 2) * WIDTH, size=1, name="project"),
            "last": conv(WIDTH, size=3, name="last"),
        }
        self.kernel = self.add_weight(name="kernel", shape=(WIDTH, outputs), initializer="zeros", autocast=False)
        self.bias = self.add_weight(name="bias", shape=(outputs,), initializer="zeros", autocast=False)
        self._dropout = SimpleNamespace(rate=0.0, seed=None)
        self.built = True

    @property
    def body(self) -> tuple[ConvNorm, ...]:
        return tuple(self.convs.values())

    def use_dropout(self, rate: float, seed: Callable[[], tf.Tensor]) -> None:
        """`seed` gives each update its own pair of numbers, so that a resumed run drops the same features."""
        self._dropout.rate = rate
        self._dropout.seed = seed

    def randomize(self, rng: np.random.Generator, gain: float = 1.0) -> None:
        """Gives the classifier a random start. The norms before it make `gain` needless."""
        self.kernel.assign(rng.normal(0, math.sqrt(2 / WIDTH), tuple(self.kernel.shape)).astype(np.float32))
        self.bias.assign(rng.uniform(-1, 1, tuple(self.bias.shape)).astype(np.float32) / math.sqrt(WIDTH))

    def call(self, x: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        *spatial, pooled, project, last = self.body
        branches = [conv(x) for conv in spatial]
        branches.append(tf.zeros_like(branches[0]) + pooled(tf.reduce_mean(x, [1, 2], keepdims=True)))
        x = project(tf.concat(branches, axis=-1))
        if training and self._dropout.rate:
            # Drawn for the global batch, so that several devices drop what one would.
            shape = tf.shape(x) * [replica_count(), 1, 1, 1]
            kept = own_rows(tf.random.stateless_uniform(shape, self._dropout.seed())) >= self._dropout.rate
            x *= tf.cast(kept, x.dtype) / (1 - self._dropout.rate)
        return tf.cast(last(x), tf.float32)

    def features(self, x: tf.Tensor, training: bool = False) -> dict[str, tf.Tensor]:
        decoded = self(x, training=training)
        kernel = tf.convert_to_tensor(self.kernel)
        bias = tf.convert_to_tensor(self.bias)
        small = pointwise(decoded, kernel) + bias
        return {"decoded": decoded, "small_logits": small, "kernel": kernel, "bias": bias}

    def linear_inputs(self, x: np.ndarray) -> np.ndarray:
        decoded = self(tf.constant(x[None])).numpy()[0]
        return np.concatenate([decoded, np.ones((*decoded.shape[:2], 1))], axis=-1)

    def set_linear(self, weights: np.ndarray) -> None:
        self.kernel.assign(weights[:-1].astype(np.float32))
        self.bias.assign(weights[-1].astype(np.float32))
