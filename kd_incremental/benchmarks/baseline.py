"""The original's graph in plain TensorFlow operations: what our update is timed against.

Dilated convolutions by `atrous_conv2d`, a fused batch norm after each, four separate decoder
convolutions, float32, no teacher. The tests check that it computes what our model does.
"""

from collections.abc import Callable

import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.core.paper import WEIGHT_DECAY
from kd_incremental.models.deeplab.model import DeepLab


class Baseline:
    """Takes its layout and a copy of its weights from a ResNet `model`."""

    def __init__(self, model: DeepLab, frozen: bool) -> None:
        self._layout = {name: (conv.stride, conv.rate) for name, conv in model.encoder.convs.items()}
        self._mean = model.encoder.style.mean
        self._rates = model.aspp.rates
        self._convs = {name: [*map(tf.Variable, conv.get_weights())] for name, conv in model.encoder.convs.items()}
        self._decoder = [[*map(tf.Variable, branch)] for branch in zip(*model.aspp.get_weights(), strict=True)]
        groups = self._decoder + ([] if frozen else [weights[:3] for weights in self._convs.values()])
        self.trainable = [variable for group in groups for variable in group]
        self._kernels = [group[0] for group in groups]

    def _conv_norm(self, name: str, x: tf.Tensor) -> tf.Tensor:
        kernel, *norm = self._convs[name]
        stride, rate = self._layout[name]
        x = tf.nn.atrous_conv2d(x, kernel, rate, "SAME") if rate > 1 else tf.nn.conv2d(x, kernel, stride, "SAME")
        return tf.compat.v1.nn.fused_batch_norm(x, *norm, epsilon=1e-3, is_training=False)[0]

    def logits(self, images: tf.Tensor) -> tf.Tensor:
        x = tf.nn.max_pool2d(tf.nn.relu(self._conv_norm("stem", images - self._mean)), 3, 2, "SAME")
        for unit in (name.removesuffix("_a") for name in self._convs if name.endswith("_a")):
            shortcut = self._conv_norm(f"{unit}_shortcut", x) if f"{unit}_shortcut" in self._convs else x
            x = tf.nn.relu(self._conv_norm(f"{unit}_b", tf.nn.relu(self._conv_norm(f"{unit}_a", x))))
            x = tf.nn.relu(self._conv_norm(f"{unit}_c", x) + shortcut)
        branches = [
            tf.nn.bias_add(tf.nn.atrous_conv2d(x, kernel, rate, "SAME"), bias)
            for (kernel, bias), rate in zip(self._decoder, self._rates, strict=True)
        ]
        return tf.compat.v1.image.resize_bilinear(tf.add_n(branches), tf.shape(images)[1:3])

    def updater(self, rate: float) -> Callable[[tuple[tf.Tensor, tf.Tensor]], dict[str, tf.Tensor]]:
        accumulators = [tf.Variable(tf.zeros_like(variable)) for variable in self.trainable]

        @tf.function(autograph=False)
        def update(batch: tuple[tf.Tensor, tf.Tensor]) -> dict[str, tf.Tensor]:
            images, labels = batch
            with tf.GradientTape() as tape:
                labelled = tf.where(labels != VOID)
                picked = tf.gather_nd(labels, labelled), tf.gather_nd(self.logits(images), labelled)
                loss = tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(*picked))
                loss += WEIGHT_DECAY * tf.add_n([tf.nn.l2_loss(kernel) for kernel in self._kernels])
            for variable, accumulator, gradient in zip(
                self.trainable, accumulators, tape.gradient(loss, self.trainable), strict=True
            ):
                tf.raw_ops.ResourceApplyMomentum(
                    var=variable.handle, accum=accumulator.handle, lr=rate, grad=gradient, momentum=0.9
                )
            return {"loss": loss}

        return update
