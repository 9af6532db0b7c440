"""A convolution and its batch norm as one layer."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.devices.replicas import replica_count, replica_mean
from kd_incremental.models.convolution import convolve, convolve_by_taps
from kd_incremental.models.styles import Style


class ConvNorm(keras.layers.Layer):
    """Convolution, batch norm on stored statistics, activation. Gamma and beta train.

    Fixed statistics make the norm a scale and a shift for each channel. Folding the scale into the
    kernel gives the same outputs and gradients without a pass over the activations, or a copy of them.
    With a `momentum`, training normalises by the global batch instead, and moves the stored statistics.

    A `wide` kernel has more numbers than the maps that it reads. It is neither folded nor rearranged for a convolution.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int,
        style: Style,
        *,
        stride: int = 1,
        rate: int = 1,
        depthwise: bool = False,
        wide: bool = False,
        activation: Callable[[tf.Tensor], tf.Tensor] | None = tf.nn.relu,
        initial_gamma: float = 1.0,
        name: str,
    ) -> None:
        super().__init__(name=name)
        if wide and (stride != 1 or depthwise):
            raise ValueError(f"{name} cannot be wide: that is for full convolutions of stride 1.")
        self.size = size
        self.stride = stride
        self.rate = rate
        self.depthwise = depthwise
        self.wide = wide
        self.style = style
        self.activation = activation
        self.initial_gamma = initial_gamma
        self.kernel = self._weight("kernel", (size, size, inputs, 1 if depthwise else outputs), "zeros")
        self.gamma = self._weight("gamma", (outputs,), "ones")
        self.beta = self._weight("beta", (outputs,), "zeros")
        self.moving_mean = self._weight("moving_mean", (outputs,), "zeros", trainable=False)
        self.moving_variance = self._weight("moving_variance", (outputs,), "ones", trainable=False)
        self.momentum: float | None = None
        self.given = SimpleNamespace(folded=None)
        """Stands in for `fold()` while `deeplab/inference.py` traces. The namespace hides it from Keras."""
        self.built = True

    def _weight(self, name: str, shape: tuple[int, ...], initializer: str, **kwargs: Any) -> keras.Variable:
        return self.add_weight(name=name, shape=shape, initializer=initializer, autocast=False, **kwargs)

    def randomize(self, rng: np.random.Generator) -> None:
        """He initialisation."""
        fan_in = self.size**2 * (1 if self.depthwise else self.kernel.shape[2])
        gain = math.sqrt((2 if self.activation else 1) / fan_in)
        self.kernel.assign(rng.standard_normal(tuple(self.kernel.shape), np.float32) * gain)
        self.gamma.assign(np.full(self.gamma.shape, self.initial_gamma, np.float32))

    def absorb_variance(self) -> None:
        """Moves the stored variance into the kernel. The layer computes the same, but trains differently."""
        deviation = np.sqrt(self.moving_variance.numpy() + self.style.epsilon)
        self.kernel.assign(self.kernel.numpy() / (deviation[:, None] if self.depthwise else deviation))
        self.moving_mean.assign(self.moving_mean.numpy() / deviation)
        self.moving_variance.assign(np.full_like(deviation, 1 - self.style.epsilon))

    def fold(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The kernel and the shift of one convolution that includes the norm."""
        scale, shift = self._scale_and_shift()
        return self.kernel * (scale[:, None] if self.depthwise else scale), shift

    def _scale_and_shift(self) -> tuple[tf.Tensor, tf.Tensor]:
        scale = self.gamma * tf.math.rsqrt(self.moving_variance + self.style.epsilon)
        return scale, self.beta - self.moving_mean * scale

    def call(self, x: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        if training and self.trainable and self.momentum is not None:
            x = self._by_the_batch(self._convolve(x, tf.cast(self.kernel, x.dtype)), self.momentum)
        elif self.wide:
            scale, shift = (tf.cast(part, x.dtype) for part in self._scale_and_shift())
            x = self._convolve(x, tf.cast(self.kernel, x.dtype)) * scale + shift
        else:
            kernel, shift = self.given.folded or self.fold()
            x = tf.nn.bias_add(self._convolve(x, tf.cast(kernel, x.dtype)), tf.cast(shift, x.dtype))
        return self.activation(x) if self.activation else x

    def _by_the_batch(self, x: tf.Tensor, momentum: float) -> tf.Tensor:
        """Normalises by the batch and moves the stored statistics. As in PyTorch, the variance stored is unbiased."""
        if replica_count() == 1:
            x, mean, variance = tf.compat.v1.nn.fused_batch_norm(x, self.gamma, self.beta, epsilon=self.style.epsilon)
        else:
            x, mean, variance = self._across_replicas(x)
        for stored, value in ((self.moving_mean, mean), (self.moving_variance, variance)):
            stored.assign(momentum * stored + (1 - momentum) * tf.stop_gradient(value))
        return x

    def _across_replicas(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        values = tf.cast(x, tf.float32)
        mean = replica_mean(tf.reduce_mean(values, [0, 1, 2]))
        centred = values - mean
        variance = replica_mean(tf.reduce_mean(tf.square(centred), [0, 1, 2]))
        count = tf.cast(tf.reduce_prod(tf.shape(x)[:3]) * replica_count(), tf.float32)
        normed = centred * (self.gamma * tf.math.rsqrt(variance + self.style.epsilon)) + self.beta
        return tf.cast(normed, x.dtype), mean, variance * count / (count - 1)

    def _convolve(self, x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        if self.wide:
            return convolve_by_taps(x, kernel, self.rate)
        x, padding = pad_for_stride(x, self.size, self.stride, self.style)
        strides = [1, self.stride, self.stride, 1]
        if self.depthwise:
            return tf.nn.depthwise_conv2d(x, kernel, strides, padding, dilations=[self.rate, self.rate])
        if self.rate > 1:
            # Space-to-batch: the CPU has no usable gradient for a natively dilated convolution.
            return tf.nn.atrous_conv2d(x, kernel, self.rate, padding)
        return convolve(x, kernel, self.stride, padding)


def pad_for_stride(x: tf.Tensor, size: int, stride: int, style: Style) -> tuple[tf.Tensor, str]:
    """`x` and the padding mode that together give the style's padding."""
    odd = all(side is not None and side % 2 for side in x.shape[1:3])
    if not style.symmetric_padding or stride == 1 or size == 1 or odd:  # Here SAME is symmetric too.
        return x, "SAME"
    margin = [size // 2, size // 2]
    return tf.pad(x, [[0, 0], margin, margin, [0, 0]]), "VALID"
