"""What DKD, STAR and PLOP have in common.

They read these features of DeepLab-v3, at the resolution of its patches:

    "decoded"       [batch, rows, columns, width]      the input of the 1x1 classifier
    "kernel"        [width, classes]                   the classifier's weights; channel 0 is the background's
    "bias"          [classes]
    "small_logits"  [batch, rows, columns, classes]    its output, before upsampling
"""

from __future__ import annotations

import math

from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.distillation.algorithm import Algorithm
from kd_incremental.distillation.context import StepContext
from kd_incremental.distillation.loss import Features, Supervision

CLASSIFIER = ("decoded", "kernel", "bias")
"""The features that `classify` reads."""


def two_positive(values: tuple[float, ...]) -> bool:
    """Returns whether `values` is a pair of finite positive numbers."""
    return len(values) == 2 and all(0 < value < math.inf for value in values)


def resize(maps: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Resizes maps [batch, rows, columns, channels] to the height and width of `like`.

    The rule is bilinear, with half-pixel centres and no antialiasing.
    """
    return tf.image.resize(maps, tf.shape(like)[1:3])


def classify(features: Features, channels: slice, decoded: tf.Tensor | None = None) -> tf.Tensor:
    """Applies some channels of a model's classifier.

    Args:
        features: The model's `CLASSIFIER` features.
        channels: The classes to compute.
        decoded: The vectors to classify, [..., width]. By default the model's own.

    Returns:
        Logits [..., classes in `channels`], not upsampled.
    """
    if decoded is None:
        decoded = features["decoded"]
    return tf.tensordot(decoded, features["kernel"][:, channels], 1) + features["bias"][channels]


def safe_norm(values: tf.Tensor) -> tf.Tensor:
    """Returns the Euclidean norm over the last axis. Its gradient at zero is 0, where `tf.norm`'s is NaN."""
    squares = tf.reduce_sum(tf.square(values), axis=-1)
    # The root must not see a zero even where its result is dropped, or the NaN would still flow back.
    positive_squares = tf.where(squares > 0, squares, 1.0)
    return tf.where(squares > 0, tf.sqrt(positive_squares), 0.0)


def binary_cross_entropy(logits: tf.Tensor, targets: tf.Tensor, gamma: float = 1.0) -> tf.Tensor:
    """Computes the cross-entropy of one sigmoid for each class.

    Args:
        logits: [batch, height, width, classes].
        targets: Probabilities of the same shape.
        gamma: The weight of a positive target. A negative one weighs 1.

    Returns:
        A scalar: the mean over the batch and all positions, summed over the classes.
    """
    as_positive = gamma * targets * tf.nn.softplus(-logits)
    as_negative = (1 - targets) * tf.nn.softplus(logits)
    return tf.reduce_sum(tf.reduce_mean(as_positive + as_negative, [0, 1, 2]))


class NewClassSigmoids(Supervision):
    """Replaces the cross-entropy by a binary one for each new class. Void pixels count as negatives.

    Args:
        old: The channel of the first new class.
        gamma: The weight of a positive pixel.
    """

    def __init__(self, old: int, gamma: float) -> None:
        super().__init__(CLASSIFIER)
        self.old = old
        self.gamma = gamma

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        logits = resize(classify(student, slice(self.old, None)), labels)
        targets = tf.one_hot(labels - self.old, logits.shape[-1])  # Old classes and void get all zeros.
        return binary_cross_entropy(logits, targets, self.gamma)


def check_sigmoid_step(context: StepContext, method: Algorithm) -> None:
    """Raises InputError unless the teacher has the method's kind of sigmoids, and the step adds an object class."""
    if context.teacher and context.teacher.spec.rule != method.rule:
        raise InputError(f"--loss={method.name} has a first step of its own, and --base was not trained that way.")
    background = context.step.seen[:1]
    new_objects = set(context.step.new) - set(background)
    if not new_objects:
        raise InputError(
            f"--loss={method.name} learns only new object classes, and step {context.step.index} has none."
        )
