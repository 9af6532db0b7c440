"""STAR (Chen et al., NeurIPS 2023), as its authors' program computes it.

Each class has its own sigmoid, and channel 0 is unused. Each step saves a few statistics of its classes' features, as
its memory. The next steps draw features from those, and show them to the new classifiers as negatives (replay).

A patch is one position of the decoder's feature map. The memory holds these arrays:

    "counts"      [classes]                  how many patches each class has in an epoch, the background included
    "prototypes"  [object classes, width]    the mean direction of the class's features, at unit length
    "spread"      [object classes, width]    the deviation of those directions, in each channel
    "norm_mean"   [object classes]           the mean of the features' lengths
    "norm_std"    [object classes]           their standard deviation
    "features"                               a fingerprint of the network that gave the features
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.devices.replicas import replica_count, replica_mean
from kd_incremental.distillation.algorithm import Algorithm, Setting
from kd_incremental.distillation.context import StepContext
from kd_incremental.distillation.loss import Features, Loss
from kd_incremental.methods.shared import CLASSIFIER, NewClassSigmoids, check_sigmoid_step, classify, resize, safe_norm

APART_WEIGHT = 0.05
# The teacher sees an old object where its logit exceeds this. The program applies it to logits, not to probabilities.
_OBJECT_LOGIT = 0.5


def _unit_length(values: tf.Tensor) -> tf.Tensor:
    """Scales the vectors on the last axis to length 1. A vector of zeros stays as it is."""
    return tf.math.l2_normalize(values, axis=-1, epsilon=1e-24)


def at_patches(pixels: tf.Tensor, stride: int) -> tf.Tensor:
    """Samples a map [batch, height, width] at the middle pixel of each patch. Returns [batch, rows, columns].

    Where the image ends before the middle of a patch, its last pixel is taken.
    """
    for axis in (1, 2):
        side = pixels.shape[axis]
        middles = np.arange(0, side, stride) + stride // 2
        pixels = tf.gather(pixels, np.minimum(middles, side - 1), axis=axis)
    return pixels


def teacher_classes(small_logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    """Returns the teacher's object class at each pixel of `labels`, or 0 where no logit exceeds `_OBJECT_LOGIT`."""
    logits = resize(small_logits, labels)
    background = tf.fill(tf.shape(logits[..., :1]), _OBJECT_LOGIT)
    return tf.argmax(tf.concat([background, logits[..., 1:]], axis=-1), -1, tf.int32)


def masks(teacher: Features, labels: tf.Tensor, stride: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Divides what is labelled background by whether the teacher sees an old object there.

    Args:
        teacher: Its `CLASSIFIER` features.
        labels: int32 [batch, height, width].
        stride: The pixels between two patches.

    Returns:
        Two float32 masks: the pixels [batch, height, width] where it sees an old object, and the patches
        [batch, rows, columns] where it sees background too.
    """
    sees_object = teacher_classes(classify(teacher, slice(None)), labels) > 0
    labelled_background = labels == 0
    old_objects = labelled_background & sees_object
    background = at_patches(labelled_background & ~sees_object, stride)
    return tf.cast(old_objects, tf.float32), tf.cast(background, tf.float32)


def normal_draws(shape: tuple[int, int], seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns two independent tensors of standard normal noise, each of that shape."""
    return tf.unstack(tf.random.stateless_normal([2, *shape], seed))


@dataclass(frozen=True)
class Replay:
    """How much of the earlier steps each batch repeats.

    Attributes:
        memory: What the step before this one saved.
        repeats: int64 [old object classes]: how many features of each class to draw for one batch.
        rho: How many more times the batch's own background patches count, in place of the earlier steps' background.
        counts: [old classes]: their numbers of patches up to and including this step, to save for the next.
    """

    memory: Arrays
    repeats: np.ndarray
    rho: float
    counts: np.ndarray

    @classmethod
    def plan(cls, memory: Arrays, found: np.ndarray, new: int, batches: int, overlapped: bool) -> Replay:
        """Plans a replay that gives one epoch about as many patches of each old class as the earlier steps had.

        Args:
            memory: What the step before this one saved.
            found: The result of `teacher_counts`: the patches of each old class in this step's own images.
            new: The number of new classes.
            batches: The number of batches in an epoch.
            overlapped: Whether this step may share images with earlier ones, whose patches must not count twice.

        Returns:
            The plan. Its discounts for shared images are the program's.
        """
        counts = memory["counts"].astype(np.float64)
        if overlapped:
            missing = counts - found
            earlier_background = counts[0] * (1 - 0.01 * new)
            shared_background = 0.5  # The share of this step's background that is taken to have been counted before.
            updated_counts = counts.copy()
        else:
            missing = counts
            earlier_background = counts[0]
            shared_background = 0.0
            updated_counts = counts + found
        found_background = found[0]
        updated_counts[0] = earlier_background + found_background * (1 - shared_background)
        repeats = np.maximum(missing[1:] // batches, 0).astype(np.int64)
        rho = max(earlier_background / found_background - shared_background, 0) if found_background else 0
        return cls(memory, repeats, float(rho), updated_counts)

    def draw(self, seed: tf.Tensor) -> tf.Tensor:
        """Returns features [sum of `repeats`, width] of the old object classes, drawn from the memory's statistics."""
        classes = np.repeat(np.arange(len(self.repeats)), self.repeats)

        def for_each_draw(name: str) -> tf.Tensor:
            return tf.gather(np.float32(self.memory[name]), classes)

        prototypes = for_each_draw("prototypes")
        direction_noise, length_noise = normal_draws((len(classes), prototypes.shape[1]), seed)
        directions = prototypes + for_each_draw("spread") * direction_noise
        lengths = for_each_draw("norm_mean")[:, None] + for_each_draw("norm_std")[:, None] * length_noise
        return directions * lengths


class Balanced(NewClassSigmoids):
    """The new classes' cross-entropy, with the replayed features and the repeated background as more negatives.

    Args:
        gamma: The weight of a positive pixel.
        replay: What to repeat.
        stride: The pixels between two patches.
        seed: Returns the seed of the current update.
    """

    needs_teacher = True

    def __init__(self, gamma: float, replay: Replay, stride: int, seed: Callable[[], tf.Tensor]) -> None:
        super().__init__(len(replay.counts), gamma)
        self.replay = replay
        self.stride = stride
        self.seed = seed

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Returns the mean loss over the batch's own patches and the added negatives together."""
        replay = self.replay
        _, background = masks(teacher, labels, self.stride)
        patch_count = tf.cast(tf.size(background) * replica_count(), tf.float32)

        # The added losses and the number of added negatives are both relative to the global batch's patches.
        replayed_loss = tf.reduce_sum(self._as_negatives(student, replay.draw(self.seed()))) / patch_count
        background_loss = replay.rho * tf.reduce_mean(background * self._as_negatives(student, student["decoded"]))
        added_loss = replayed_loss + background_loss
        replayed_share = float(replay.repeats.sum()) / patch_count
        background_share = replay.rho * replica_mean(tf.reduce_mean(background))
        added_share = replayed_share + background_share

        return (super().own_cross_entropy(student, teacher, labels) + added_loss) / (1 + added_share)

    def _as_negatives(self, student: Features, decoded: tf.Tensor) -> tf.Tensor:
        """Returns the loss [...] of each vector in `decoded` [..., width], taken as a negative of every new class."""
        new_logits = classify(student, slice(self.old, None), decoded)
        return tf.reduce_sum(tf.nn.softplus(new_logits), axis=-1)


class Keep(Loss):
    """The mean squared error between the two models' decoded features, where the teacher sees an old object."""

    def __init__(self, stride: int, *, weight: float) -> None:
        super().__init__(CLASSIFIER, weight=weight, name="keep")
        self.stride = stride

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        old_objects, _ = masks(teacher, labels, self.stride)
        mask = resize(old_objects[..., None], student["decoded"])[..., 0]
        errors = tf.reduce_mean(tf.math.squared_difference(student["decoded"], teacher["decoded"]), axis=-1)
        return tf.math.divide_no_nan(tf.reduce_sum(mask * errors), replica_mean(tf.reduce_sum(mask)))


class Apart(Loss):
    """Pushes each new class's mean direction in the batch away from the nearest old prototype, by 1 / distance."""

    def __init__(self, prototypes: np.ndarray) -> None:
        super().__init__(CLASSIFIER, weight=APART_WEIGHT, name="apart")
        self.prototypes = np.float32(prototypes)

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        old = teacher["bias"].shape[0]
        new = student["bias"].shape[0] - old
        # How much each patch belongs to each new class: [batch, rows, columns, new classes].
        shares = resize(tf.one_hot(labels - old, new), student["decoded"])
        summed_directions = tf.einsum("nhwc,nhwd->cd", shares, _unit_length(student["decoded"]))
        centres = _unit_length(replica_mean(summed_directions))
        distances = safe_norm(centres[:, None] - self.prototypes)  # [new classes, old object classes]
        nearest = tf.reduce_min(distances, axis=1)
        return tf.reduce_mean(tf.math.divide_no_nan(1.0, nearest))


def teacher_counts(context: StepContext) -> np.ndarray:
    """Counts one epoch's patches that are labelled background, by the teacher's class. Returns [old classes]."""
    assert context.teacher is not None
    counts = np.zeros(len(context.step.old), np.int64)
    stride = context.settings["output_stride"]
    for logits, labels in context.epoch(context.teacher, "small_logits"):
        predicted = at_patches(teacher_classes(logits, labels), stride)
        is_background = at_patches(labels, stride) == 0
        counts += np.bincount(predicted[is_background], minlength=len(counts))
    return context.total(counts)


def _student_patches(context: StepContext) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Yields, for each batch of one epoch, the student's features [patches, width] and the labels [patches]."""
    for decoded, labels in context.epoch(context.student, "decoded"):
        features = np.reshape(decoded, (-1, decoded.shape[-1])).astype(np.float64)
        patch_labels = at_patches(labels, context.settings["output_stride"])
        yield features, np.ravel(patch_labels)


def _sums_by_class(context: StepContext) -> np.ndarray:
    """Sums statistics of the student's features over each class's patches, in one epoch.

    Returns:
        [classes, 3 + 2 * width]. A row holds the number of patches, and then the sums of the features' lengths, of
        their squared lengths, of their directions [width], and of their squared directions [width].
    """
    classes = np.arange(len(context.step.seen))
    sums = 0
    for features, labels in _student_patches(context):
        lengths = np.linalg.norm(features, axis=1, keepdims=True)
        directions = features / np.maximum(lengths, 1e-12)
        statistics = np.hstack([np.ones_like(lengths), lengths, lengths**2, directions, directions**2])
        membership = classes[:, None] == labels  # [classes, patches]
        sums += membership @ statistics
    return context.total(np.asarray(sums))


def describe_new_classes(context: StepContext, old_prototypes: np.ndarray | None) -> tuple[np.ndarray, Arrays]:
    """Measures the trained student's features over one epoch, for the memory.

    Args:
        context: The step that has just been trained.
        old_prototypes: The memory's "prototypes", or None in step 0.

    Returns:
        The number of patches that each class has in the labels, [classes]; and the new object classes' rows of
        "prototypes", "spread", "norm_mean" and "norm_std". A class without a patch gets zeros.
    """
    sums = _sums_by_class(context)
    first_new = max(len(context.step.old), 1)  # Even in step 0, the background has no prototype.
    count, length_sum, squared_length_sum = sums[first_new:, :3].T
    divisor = np.maximum(count, 1)

    mean_direction, mean_squared_direction = np.split(sums[first_new:, 3:] / divisor[:, None], 2, axis=1)
    prototypes = mean_direction / np.maximum(np.linalg.norm(mean_direction, axis=1, keepdims=True), 1e-12)
    # The program measures the spread of the i-th new class around the prototype of the i-th object class of all.
    all_prototypes = prototypes if old_prototypes is None else np.vstack([old_prototypes, prototypes])
    centres = all_prototypes[: len(prototypes)]
    direction_variance = mean_squared_direction - 2 * centres * mean_direction + centres**2
    has_patches = (count > 0)[:, None]

    mean_length = length_sum / divisor
    length_variance = np.maximum(squared_length_sum - count * mean_length**2, 0) / np.maximum(count - 1, 1)
    return sums[:, 0], {
        "prototypes": prototypes,
        "spread": np.sqrt(np.maximum(direction_variance, 0)) * has_patches,
        "norm_mean": mean_length,
        "norm_std": np.sqrt(length_variance),
    }


class Star(Algorithm):
    """`--loss=star`: a sigmoid for each class, and replay of features that are drawn from saved statistics."""

    name = "star"
    weight = 5.0
    settings = (
        Setting(
            name="star_gamma",
            default=4.0,
            help="star: the weight of a positive pixel. Default: 4.",
            valid=lambda gamma: 0 < gamma < math.inf,
            demand="be a positive number",
        ),
    )
    requires = MappingProxyType({"decoder": "v3", "head": "grow"})
    first_step = MappingProxyType({"loss": ("star",)})
    rule = "sigmoid"
    new_classifier_factor = 10.0
    encoder_momentum = 0.99
    needs_background = True
    stands_alone = True
    acts_in_first_step = True
    freezes_norms = True

    def check(self, context: StepContext) -> None:
        """Raises InputError if the step does not suit sigmoids, or the teacher has no sound memory."""
        check_sigmoid_step(context, self)
        if context.teacher:
            self._memory(context)

    def losses_for(self, context: StepContext, weight: float) -> list[Loss]:
        """Returns the plain sigmoids' loss in step 0, and STAR's three losses later."""
        gamma = context.settings["star_gamma"]
        stride = context.settings["output_stride"]
        if context.teacher is None:
            return [NewClassSigmoids(1, gamma)]
        replay = self.replay(context)
        return [
            Balanced(gamma, replay, stride, context.seed),
            Keep(stride, weight=weight),
            Apart(replay.memory["prototypes"]),
        ]

    def replay(self, context: StepContext) -> Replay:
        """Plans the step's replay, from the teacher's memory and a pass of the teacher over one epoch."""
        return Replay.plan(
            memory=self._memory(context),
            found=teacher_counts(context),
            new=len(context.step.new),
            batches=context.epoch_length,
            overlapped=context.settings["protocol"] == "overlapped",
        )

    def finish_step(self, context: StepContext) -> Arrays:
        """Returns the memory for the next step: the teacher's, extended by this step's classes."""
        if context.teacher is None:
            counts, statistics = describe_new_classes(context, None)
        else:
            replay = self.replay(context)
            counts, of_new_classes = describe_new_classes(context, replay.memory["prototypes"])
            counts[: len(replay.counts)] = replay.counts
            statistics = {name: np.concatenate([replay.memory[name], rows]) for name, rows in of_new_classes.items()}
        return {**statistics, "counts": counts, "features": np.array(context.student.frozen_digest())}

    def _memory(self, context: StepContext) -> Arrays:
        """Returns the memory beside the teacher. Raises InputError if it is missing, damaged or another model's."""
        file, memory = context.teacher_state(self.name)
        if memory is None:
            raise InputError(f"There is no memory at {file}. --loss=star goes on only from a step that it trained.")
        assert context.teacher is not None
        if "features" in memory and memory["features"].tolist() != context.teacher.frozen_digest():
            raise InputError(f"{file} is the memory of another model. Keep each step's files together.")
        old = len(context.step.old)
        old_objects = old - 1
        width = context.teacher.linear_width - 1  # Less the constant input that stands for the bias.
        shapes = {
            "counts": (old,),
            "prototypes": (old_objects, width),
            "spread": (old_objects, width),
            "norm_mean": (old_objects,),
            "norm_std": (old_objects,),
        }
        for name, shape in shapes.items():
            value = memory.get(name)
            if value is None or value.shape != shape or value.dtype.kind != "f" or not np.isfinite(value).all():
                raise InputError(f"{file} is damaged: its {name} is not {shape} finite numbers.")
        return memory
