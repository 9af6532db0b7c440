"""PLOP (Douillard et al., CVPR 2021), as its authors' program computes it.

It has two parts. Pixels that are labelled background take the teacher's class where the teacher is sure
(pseudo-labels). And the student keeps the row and column means of the teacher's feature maps (Local POD).
"""

from __future__ import annotations

import math
from types import MappingProxyType

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.core.model_spec import STAGES
from kd_incremental.distillation.algorithm import Algorithm, Setting
from kd_incremental.distillation.context import StepContext
from kd_incremental.distillation.loss import Features, Loss, Supervision, cross_entropy_over_all
from kd_incremental.methods.shared import resize, safe_norm, two_positive
from kd_incremental.models.head import start_from_background

BINS = 100
"""The number of bins in a histogram of uncertainties, from 0 to 1."""
LEAST_THRESHOLD = 0.001
"""No class's threshold of uncertainty is lower than this."""
_POD_FEATURES = (*STAGES, "decoded", "small_logits")


def uncertainty(small_logits: tf.Tensor, labels: tf.Tensor, classes: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Finds the teacher's class for each pixel, and how unsure it is.

    Args:
        small_logits: The teacher's, [batch, rows, columns, old classes].
        labels: [batch, height, width]. Only their size is read.
        classes: The number of the student's classes.

    Returns:
        The int32 classes, and the entropies under the program's scaling. Both are [batch, height, width].
    """
    probabilities = tf.nn.softmax(resize(small_logits, labels))
    old = small_logits.shape[-1]
    entropy = -tf.reduce_sum(probabilities * tf.math.log(probabilities + 1e-8), axis=-1)
    scale = old * math.log(old) * math.log(classes)
    return tf.argmax(probabilities, -1, tf.int32), tf.math.divide_no_nan(entropy, scale)


def histogram(context: StepContext) -> np.ndarray:
    """Counts one epoch's background pixels by the teacher's class and its uncertainty. Returns [old classes, BINS]."""
    assert context.teacher is not None
    old = len(context.step.old)
    counts = np.zeros(old * BINS, np.int64)
    for logits, labels in context.epoch(context.teacher, "small_logits"):
        predicted, entropy = uncertainty(logits[..., :old], labels, len(context.step.seen))
        bins = tf.clip_by_value(tf.cast(entropy * BINS, tf.int32), 0, BINS - 1)
        flat_bins = np.asarray(predicted * BINS + bins)
        is_background = np.asarray(labels) == 0
        counts += np.bincount(flat_bins[is_background], minlength=len(counts))
    return context.total(counts).reshape(old, BINS)


def thresholds(counts: np.ndarray) -> np.ndarray:
    """Finds, for each old class, the uncertainty below which the teacher's label is accepted.

    It is meant to be the class's median. We keep two slips of the program, since the published numbers come from it.

    Args:
        counts: The result of `histogram`, [old classes, BINS].

    Returns:
        float64 [old classes]. A class without pixels gets `LEAST_THRESHOLD`.
    """
    bins = np.arange(BINS)
    # First slip: for the pixels below a bin, the program adds up the lower bins' numbers in place of their counts.
    below = bins * (bins - 1) / 2
    # Second slip: it finds a bin from its lower edge, which rounding puts one too low for three of them.
    bins_read = (bins / BINS * BINS).astype(int)

    result = np.full(len(counts), LEAST_THRESHOLD)
    for label in np.flatnonzero(counts.sum(axis=1)):
        half = counts[label].sum() / 2
        inside = counts[label, bins_read]
        holding_half = np.flatnonzero((below <= half) & (half <= below + inside))
        median_bin = holding_half[0] if len(holding_half) else BINS - 1
        # An empty bin gives infinity, which accepts every pixel, or NaN, which accepts none.
        with np.errstate(divide="ignore", invalid="ignore"):
            fraction = (half - below[median_bin]) / inside[median_bin]
            result[label] = np.maximum((median_bin + fraction) / BINS, LEAST_THRESHOLD)
    return result


class PseudoLabels(Supervision):
    """Replaces the cross-entropy by one in which the teacher labels the pixels that are not of a new class.

    Args:
        limits: The result of `thresholds`, [old classes].
    """

    needs_teacher = True

    def __init__(self, limits: np.ndarray) -> None:
        super().__init__(["small_logits"])
        self.limits = limits.astype(np.float32)

    def relabel(self, teacher: Features, labels: tf.Tensor, classes: int) -> tuple[tf.Tensor, tf.Tensor]:
        """Gives pixels labelled background or an old class the teacher's class where it is sure, and void elsewhere.

        Args:
            teacher: Holds "small_logits".
            labels: int32 [batch, height, width].
            classes: The number of the student's classes.

        Returns:
            The new labels; and PLOP's nu [batch], the share of each image's such pixels at which the teacher is sure.
        """
        predicted, entropy = uncertainty(teacher["small_logits"], labels, classes)
        candidates = labels < len(self.limits)
        accepted = candidates & (entropy < tf.gather(self.limits, predicted))
        new_labels = tf.where(accepted, predicted, tf.where(candidates, VOID, labels))
        accepted_count = tf.reduce_sum(tf.cast(accepted, tf.float32), [1, 2])
        candidate_count = tf.reduce_sum(tf.cast(candidates, tf.float32), [1, 2])
        return new_labels, accepted_count / (candidate_count + 1e-6)

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Returns the cross-entropy on the pseudo-labels, with each image weighted by its nu."""
        labels, nu = self.relabel(teacher, labels, student["small_logits"].shape[-1])
        logits = resize(student["small_logits"], labels)
        return cross_entropy_over_all(logits, labels, nu[:, None, None])


def pod_embedding(feature: tf.Tensor) -> tf.Tensor:
    """Pools a squared feature map along each column and each row of its 1, 4 and 16 tiles.

    Args:
        feature: [batch, side, side, channels]. Rows and columns that do not fill a tile are left out.

    Returns:
        All those means, as one vector for each image: [batch, length].
    """
    squares = tf.square(feature)
    side, channels = feature.shape[2:]
    means = []
    for grid in (1, 2, 4):
        size = side // grid
        covered = squares[:, : grid * size, : grid * size]
        tiles = tf.reshape(covered, [-1, grid, size, grid, size, channels])
        means.append(tf.reduce_mean(tiles, axis=2))  # Of each tile's columns.
        means.append(tf.reduce_mean(tiles, axis=4))  # Of each tile's rows.
    batch_size = tf.shape(feature)[0]
    return tf.concat([tf.reshape(mean, [batch_size, -1]) for mean in means], axis=1)


class LocalPod(Loss):
    """The distance between the student's and the teacher's `pod_embedding`, averaged over six feature maps.

    Args:
        weights: The weight of each inner feature map, and that of the logits.
        weight: lambda_D.
    """

    def __init__(self, weights: tuple[float, float], *, weight: float) -> None:
        super().__init__(_POD_FEATURES, weight=weight, name="pod")
        feature_weight, logits_weight = weights
        self.weights = {name: logits_weight if name == "small_logits" else feature_weight for name in _POD_FEATURES}

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        logits = student["small_logits"]
        classes = logits.shape[-1]
        old = teacher["small_logits"].shape[-1]
        # To the teacher the new classes are background, so their logits are added to the background's.
        background = logits[..., :1] + tf.reduce_sum(logits[..., old:], axis=-1, keepdims=True)
        student = student | {"small_logits": tf.concat([background, logits[..., 1:old]], axis=-1)}

        weighted_distances = []
        for name, weight in self.weights.items():
            difference = pod_embedding(student[name]) - pod_embedding(teacher[name])
            weighted_distances.append(weight * tf.reduce_mean(safe_norm(difference)))
        # The more old classes there are for each new one, the more the loss counts.
        factor = math.sqrt(classes / max(classes - old, 1))
        return factor * tf.add_n(weighted_distances) / len(weighted_distances)


class Plop(Algorithm):
    """`--loss=plop`: pseudo-labels and Local POD, with new classes that start from the background."""

    name = "plop"
    settings = (
        Setting(
            name="pod_weights",
            default=(0.01, 0.0005),
            help="plop: the weights of the features and of the logits. Default: 0.01,0.0005.",
            valid=two_positive,
            demand="be two positive numbers",
        ),
    )
    requires = MappingProxyType({"decoder": "v3", "head": "grow"})
    first_step = MappingProxyType({"decoder": "v3"})
    encoder_momentum = 0.9
    needs_background = True
    stands_alone = True

    def check(self, context: StepContext) -> None:
        """Raises InputError if the crops give feature maps of fewer than 4x4 patches."""
        crop = context.settings["crop_size"]
        stride = context.settings["output_stride"]
        if crop <= 3 * stride:
            raise InputError(
                f"--loss=plop cuts each map into 4x4 tiles, so --crop_size={crop} must be above {3 * stride}."
            )

    def losses_for(self, context: StepContext, weight: float) -> list[Loss]:
        """Returns no losses in step 0. Later, it first runs the teacher over one epoch to find the thresholds."""
        if context.teacher is None:
            return []
        limits = thresholds(histogram(context))
        return [PseudoLabels(limits), LocalPod(context.settings["pod_weights"], weight=weight)]

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        start_from_background(kernel, bias, old)
