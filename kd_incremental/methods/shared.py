"""What DKD, STAR and PLOP have in common. Channel 0 of "kernel" and "bias" is the background's."""

from __future__ import annotations

import math

from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.distillation.algorithm import Algorithm
from kd_incremental.distillation.context import StepContext
from kd_incremental.distillation.loss import Features, Supervision

CLASSIFIER = ("decoded", "kernel", "bias")


def two_positive(values: tuple[float, ...]) -> bool:
    return len(values) == 2 and all(0 < value < math.inf for value in values)


def resize(maps: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Bilinear, with half-pixel centres and no antialiasing."""
    return tf.image.resize(maps, tf.shape(like)[1:3])


def classify(features: Features, channels: slice, decoded: tf.Tensor | None = None) -> tf.Tensor:
    """The small logits of some channels."""
    decoded = features["decoded"] if decoded is None else decoded
    return tf.tensordot(decoded, features["kernel"][:, channels], 1) + features["bias"][channels]


def norm(values: tf.Tensor) -> tf.Tensor:
    """Over the last axis. Its gradient at zero is 0."""
    squares = tf.reduce_sum(tf.square(values), axis=-1)
    return tf.where(squares > 0, tf.sqrt(tf.where(squares > 0, squares, 1.0)), 0.0)


def binary_cross_entropy(logits: tf.Tensor, targets: tf.Tensor, gamma: float = 1.0) -> tf.Tensor:
    """The mean over the batch and all positions, summed over the classes. Positives weigh `gamma`."""
    losses = gamma * targets * tf.nn.softplus(-logits) + (1 - targets) * tf.nn.softplus(logits)
    return tf.reduce_sum(tf.reduce_mean(losses, [0, 1, 2]))


class NewClassSigmoids(Supervision):
    """A sigmoid for each class from `old` on. Void pixels count as negatives."""

    def __init__(self, old: int, gamma: float) -> None:
        super().__init__(CLASSIFIER)
        self.old = old
        self.gamma = gamma

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        logits = resize(classify(student, slice(self.old, None)), labels)
        return binary_cross_entropy(logits, tf.one_hot(labels - self.old, logits.shape[-1]), self.gamma)


def check_sigmoid_step(context: StepContext, method: Algorithm) -> None:
    if context.teacher and context.teacher.spec.rule != method.rule:
        raise InputError(f"--loss={method.name} has a first step of its own, and --base was not trained that way.")
    if not set(context.step.new) - set(context.step.seen[:1]):
        raise InputError(
            f"--loss={method.name} learns only new object classes, and step {context.step.index} has none."
        )
