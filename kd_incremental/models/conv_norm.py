"""A convolution and its batch norm as one layer."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.devices.replicas import replica_count, replica_mean
from kd_incremental.models.convolution import convolve, convolve_by_products
from kd_incremental.models.styles import Style


class ConvNorm(keras.layers.Layer):
    """A convolution without bias, a batch norm and an activation.

    By default the norm uses its stored statistics even in training, as in the paper, while gamma and beta train. It is
    then only a scale and a shift for each channel. Folding the scale into the kernel gives the same outputs and
    gradients without a pass over the activations, or a copy of them.

    Args:
        inputs: The number of input channels.
        outputs: The number of output channels. If `depthwise`, it must equal `inputs`.
        size: The side of the square kernel.
        style: Gives the norm's epsilon, and the padding under a stride.
        stride: The convolution's stride.
        rate: Its dilation rate.
        depthwise: Whether each channel is convolved on its own.
        wide: Set it where the kernel holds more numbers than the feature maps that it reads, as in DeepLab-v3's ASPP.
            Copying such a kernel is the larger cost, so it is not folded, and is applied by matrix products.
        activation: The function that comes last, or None.
        initial_gamma: The value that `randomize` gives to gamma.
        name: The layer's name.

    Attributes:
        momentum: None keeps the statistics fixed. With a number, training normalises by the global batch, and each
            update keeps this share of the stored statistics.
        given: While `deeplab/inference.py` traces the layer, `given.folded` stands in for the result of `fold()`.

    Raises:
        ValueError: If a `wide` convolution is strided or depthwise.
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
        self.given = SimpleNamespace(folded=None)  # A namespace, so that Keras does not track its tensors.
        self.built = True

    def _weight(self, name: str, shape: tuple[int, ...], initializer: str, **kwargs: Any) -> keras.Variable:
        """Adds a weight that is read as float32 even under mixed precision."""
        return self.add_weight(name=name, shape=shape, initializer=initializer, autocast=False, **kwargs)

    def randomize(self, rng: np.random.Generator) -> None:
        """Draws the kernel from `rng` by He's rule, and sets gamma to `initial_gamma`."""
        fan_in = self.size**2 * (1 if self.depthwise else self.kernel.shape[2])
        deviation = math.sqrt((2 if self.activation else 1) / fan_in)
        self.kernel.assign(rng.standard_normal(tuple(self.kernel.shape), np.float32) * deviation)
        self.gamma.assign(np.full(self.gamma.shape, self.initial_gamma, np.float32))

    def absorb_variance(self) -> None:
        """Moves the stored variance into the kernel. The layer computes the same, but trains differently."""
        deviation = np.sqrt(self.moving_variance.numpy() + self.style.epsilon)
        self.kernel.assign(self.kernel.numpy() / self._along_outputs(deviation))
        self.moving_mean.assign(self.moving_mean.numpy() / deviation)
        self.moving_variance.assign(np.full_like(deviation, 1 - self.style.epsilon))

    def fold(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Merges the norm, on its stored statistics, into the convolution.

        Returns:
            The kernel, shaped like `self.kernel`, and the bias [outputs] of one convolution that computes both.
        """
        scale, shift = self._scale_and_shift()
        return self.kernel * self._along_outputs(scale), shift

    def _scale_and_shift(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the two vectors [outputs] with which the norm, on its stored statistics, is x * scale + shift."""
        scale = self.gamma * tf.math.rsqrt(self.moving_variance + self.style.epsilon)
        shift = self.beta - self.moving_mean * scale
        return scale, shift

    def _along_outputs(self, values: Any) -> Any:
        """Shapes `values` [outputs] to broadcast over the kernel. A depthwise kernel is [size, size, outputs, 1]."""
        return values[:, None] if self.depthwise else values

    def call(self, x: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        """Applies the convolution, the norm and the activation.

        Args:
            x: [batch, height, width, inputs].
            training: Whether to normalise by the batch. That also needs a trainable layer with a `momentum`.

        Returns:
            [batch, ceil(height / stride), ceil(width / stride), outputs].
        """
        if training and self.trainable and self.momentum is not None:
            x = self._normalise_by_batch(self._convolve(x, self.kernel), self.momentum)
        elif self.wide:
            scale, shift = self._scale_and_shift()
            x = self._convolve(x, self.kernel) * tf.cast(scale, x.dtype) + tf.cast(shift, x.dtype)
        else:
            kernel, shift = self.given.folded or self.fold()
            x = tf.nn.bias_add(self._convolve(x, kernel), tf.cast(shift, x.dtype))
        return self.activation(x) if self.activation else x

    def _normalise_by_batch(self, x: tf.Tensor, momentum: float) -> tf.Tensor:
        """Returns `x` normalised by the global batch, and moves the stored statistics towards the batch's.

        As in PyTorch, the variance that is stored is the unbiased one.
        """
        if replica_count() == 1:
            x, mean, variance = tf.compat.v1.nn.fused_batch_norm(x, self.gamma, self.beta, epsilon=self.style.epsilon)
        else:
            x, mean, variance = self._normalise_across_replicas(x)
        for stored, value in ((self.moving_mean, mean), (self.moving_variance, variance)):
            stored.assign(momentum * stored + (1 - momentum) * tf.stop_gradient(value))
        return x

    def _normalise_across_replicas(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Returns `x` normalised by all replicas' batches, with their mean and unbiased variance [outputs]."""
        values = tf.cast(x, tf.float32)
        mean = replica_mean(tf.reduce_mean(values, [0, 1, 2]))
        centred = values - mean
        variance = replica_mean(tf.reduce_mean(tf.square(centred), [0, 1, 2]))
        count = tf.cast(tf.reduce_prod(tf.shape(x)[:3]) * replica_count(), tf.float32)
        normalised = centred * (self.gamma * tf.math.rsqrt(variance + self.style.epsilon)) + self.beta
        unbiased_variance = variance * count / (count - 1)
        return tf.cast(normalised, x.dtype), mean, unbiased_variance

    def _convolve(self, x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        """Returns `x` convolved with `kernel` in the type of `x`, under this layer's stride, rate and padding."""
        kernel = tf.cast(kernel, x.dtype)
        if self.wide:
            return convolve_by_products(x, kernel, self.rate)
        x, padding = pad_for_stride(x, self.size, self.stride, self.style)
        if self.depthwise:
            strides = [1, self.stride, self.stride, 1]
            return tf.nn.depthwise_conv2d(x, kernel, strides, padding, dilations=[self.rate, self.rate])
        if self.rate > 1:
            # This works by space-to-batch. The CPU has no usable gradient for a natively dilated convolution.
            return tf.nn.atrous_conv2d(x, kernel, self.rate, padding)
        return convolve(x, kernel, self.stride, padding)


def pad_for_stride(x: tf.Tensor, size: int, stride: int, style: Style) -> tuple[tf.Tensor, str]:
    """Prepares the input of a convolution or a pooling, so that it is padded as the style asks.

    Under a stride, TensorFlow's SAME may pad the bottom and the right more than the top and the left. A style with
    `symmetric_padding` pads all four alike.

    Args:
        x: [batch, height, width, channels].
        size: The side of the kernel or window.
        stride: The operation's stride.
        style: Says which of the two paddings the weights were trained with.

    Returns:
        The operation's input and its padding mode: `x` and "SAME", or a padded `x` and "VALID".
    """
    sides_are_odd = all(side is not None and side % 2 == 1 for side in x.shape[1:3])
    same_is_symmetric = stride == 1 or size == 1 or sides_are_odd
    if not style.symmetric_padding or same_is_symmetric:
        return x, "SAME"
    margin = [size // 2, size // 2]
    return tf.pad(x, [[0, 0], margin, margin, [0, 0]]), "VALID"
