"""The graph of the authors' code in plain TensorFlow operations, which our update is timed against.

It dilates by `atrous_conv2d`, follows each of the encoder's convolutions with a fused batch norm, and runs the
decoder's four convolutions separately, in float32 and with no teacher. The tests check that it computes what ours does.
"""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.core.paper import WEIGHT_DECAY
from kd_incremental.models.deeplab.model import DeepLab


class _ConvNorm(NamedTuple):
    """The variables of a convolution and of its batch norm, whose statistics are fixed."""

    kernel: tf.Variable
    gamma: tf.Variable
    beta: tf.Variable
    mean: tf.Variable
    variance: tf.Variable


class _Branch(NamedTuple):
    """The variables of one of the decoder's convolutions."""

    kernel: tf.Variable
    bias: tf.Variable


class Baseline:
    """DeepLab-v2 with the layout of a ResNet `model` and a copy of its weights. `frozen` trains only the decoder."""

    def __init__(self, model: DeepLab, frozen: bool) -> None:
        convs = model.encoder.convs
        self._stride_and_rate = {name: (conv.stride, conv.rate) for name, conv in convs.items()}
        self._image_mean = model.encoder.style.mean
        self._branch_rates = model.aspp.rates
        self._convs = {name: _ConvNorm(*map(tf.Variable, conv.get_weights())) for name, conv in convs.items()}
        kernels, biases = model.aspp.get_weights()
        self._branches = [
            _Branch(tf.Variable(kernel), tf.Variable(bias)) for kernel, bias in zip(kernels, biases, strict=True)
        ]
        self.trainable = [variable for branch in self._branches for variable in branch]
        self._decayed = [branch.kernel for branch in self._branches]
        if not frozen:
            for conv in self._convs.values():
                self.trainable += [conv.kernel, conv.gamma, conv.beta]
                self._decayed.append(conv.kernel)

    def _conv_norm(self, name: str, x: tf.Tensor) -> tf.Tensor:
        conv = self._convs[name]
        stride, rate = self._stride_and_rate[name]
        if rate > 1:
            x = tf.nn.atrous_conv2d(x, conv.kernel, rate, "SAME")
        else:
            x = tf.nn.conv2d(x, conv.kernel, stride, "SAME")
        x, _, _ = tf.compat.v1.nn.fused_batch_norm(
            x, conv.gamma, conv.beta, conv.mean, conv.variance, epsilon=1e-3, is_training=False
        )
        return x

    def _bottleneck(self, unit: str, x: tf.Tensor) -> tf.Tensor:
        """Applies the residual unit whose convolutions are named UNIT_a, UNIT_b, UNIT_c and perhaps UNIT_shortcut."""
        shortcut = self._conv_norm(f"{unit}_shortcut", x) if f"{unit}_shortcut" in self._convs else x
        x = tf.nn.relu(self._conv_norm(f"{unit}_a", x))
        x = tf.nn.relu(self._conv_norm(f"{unit}_b", x))
        return tf.nn.relu(self._conv_norm(f"{unit}_c", x) + shortcut)

    def logits(self, images: tf.Tensor) -> tf.Tensor:
        """Returns the logits [batch, height, width, classes] of images [batch, height, width, 3]."""
        x = tf.nn.relu(self._conv_norm("stem", images - self._image_mean))
        x = tf.nn.max_pool2d(x, 3, 2, "SAME")
        units = [name.removesuffix("_a") for name in self._convs if name.endswith("_a")]
        for unit in units:
            x = self._bottleneck(unit, x)
        outputs = [
            tf.nn.bias_add(tf.nn.atrous_conv2d(x, branch.kernel, rate, "SAME"), branch.bias)
            for branch, rate in zip(self._branches, self._branch_rates, strict=True)
        ]
        return tf.compat.v1.image.resize_bilinear(tf.add_n(outputs), tf.shape(images)[1:3])

    def updater(self, rate: float) -> Callable[[tuple[tf.Tensor, tf.Tensor]], dict[str, tf.Tensor]]:
        """Returns a function that takes one update of SGD with momentum on (images, labels), and returns its loss."""
        velocities = [tf.Variable(tf.zeros_like(variable)) for variable in self.trainable]

        @tf.function(autograph=False)
        def update(batch: tuple[tf.Tensor, tf.Tensor]) -> dict[str, tf.Tensor]:
            images, labels = batch
            with tf.GradientTape() as tape:
                labelled = tf.where(labels != VOID)
                pixel_labels = tf.gather_nd(labels, labelled)
                pixel_logits = tf.gather_nd(self.logits(images), labelled)
                loss = tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(pixel_labels, pixel_logits))
                loss += WEIGHT_DECAY * tf.add_n([tf.nn.l2_loss(kernel) for kernel in self._decayed])
            gradients = tape.gradient(loss, self.trainable)
            for variable, velocity, gradient in zip(self.trainable, velocities, gradients, strict=True):
                tf.raw_ops.ResourceApplyMomentum(
                    var=variable.handle, accum=velocity.handle, lr=rate, grad=gradient, momentum=0.9
                )
            return {"loss": loss}

        return update
