"""STAR (Chen et al., NeurIPS 2023), as its authors' program computes it.

Each class has its own sigmoid, and channel 0 is unused. Each step saves a few statistics of its classes' features.
The next steps draw features from those, and show them to the new classifiers as negatives.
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
from kd_incremental.methods.shared import CLASSIFIER, NewClassSigmoids, check_sigmoid_step, classify, norm, resize

APART_WEIGHT = 0.05
# The memory: "counts" has an entry for every class, and these have one for each object class.
_OF_OBJECTS = ("prototypes", "spread", "norm_mean", "norm_std")


def unit(values: tf.Tensor) -> tf.Tensor:
    return tf.math.l2_normalize(values, axis=-1, epsilon=1e-24)


def at_patches(pixels: tf.Tensor, stride: int) -> tf.Tensor:
    """The middle pixel of each patch, or the last one where the image ends sooner."""
    for axis in (1, 2):
        side = pixels.shape[axis]
        pixels = tf.gather(pixels, np.minimum(np.arange(0, side, stride) + stride // 2, side - 1), axis=axis)
    return pixels


def opinion(small_logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    """The teacher's object class where its logit, not its probability, exceeds a half; elsewhere 0."""
    logits = resize(small_logits, labels)
    return tf.argmax(tf.concat([tf.fill(tf.shape(logits[..., :1]), 0.5), logits[..., 1:]], -1), -1, tf.int32)


def masks(teacher: Features, labels: tf.Tensor, stride: int) -> tuple[tf.Tensor, tf.Tensor]:
    """M, the pixels labelled background that the teacher takes for objects; and G, the patches where it agrees."""
    objects = opinion(classify(teacher, slice(None)), labels) > 0
    return tf.cast((labels == 0) & objects, tf.float32), tf.cast(
        at_patches((labels == 0) & ~objects, stride), tf.float32
    )


def normal_draws(shape: tuple[int, int], seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return tf.unstack(tf.random.stateless_normal([2, *shape], seed))


@dataclass(frozen=True)
class Replay:
    """How much of the earlier steps each batch repeats."""

    memory: Arrays
    repeats: np.ndarray
    """r: the features drawn for each old object class."""
    rho: float
    """How often the background's patches count again."""
    counts: np.ndarray
    """The old classes' counts, to save for the next step."""

    @classmethod
    def plan(cls, memory: Arrays, found: np.ndarray, new: int, batches: int, overlapped: bool) -> Replay:
        """`found` is T: this step's patches that are labelled background, by the teacher's opinion of them."""
        counts = memory["counts"].astype(np.float64)
        earlier = counts[0] * (1 - 0.01 * new) if overlapped else counts[0]
        repeats = np.maximum((counts - found * overlapped)[1:] // batches, 0).astype(np.int64)
        rho = max(earlier / found[0] - 0.5 * overlapped, 0) if found[0] else 0
        kept = counts.copy() if overlapped else counts + found
        kept[0] = earlier + found[0] / (1 + overlapped)
        return cls(memory, repeats, float(rho), kept)

    def draw(self, seed: tf.Tensor) -> tf.Tensor:
        rows = np.repeat(np.arange(len(self.repeats)), self.repeats)
        prototype, spread, mean, deviation = (tf.gather(np.float32(self.memory[name]), rows) for name in _OF_OBJECTS)
        direction, length = normal_draws((len(rows), prototype.shape[1]), seed)
        return (prototype + spread * direction) * (mean[:, None] + deviation[:, None] * length)


class Balanced(NewClassSigmoids):
    """The new classes' cross-entropy, with the replayed features and the repeated background as more negatives."""

    needs_teacher = True

    def __init__(self, gamma: float, replay: Replay, stride: int, seed: Callable[[], tf.Tensor]) -> None:
        super().__init__(len(replay.counts), gamma)
        self.replay = replay
        self.stride = stride
        self.seed = seed

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        def refusal(decoded: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(tf.nn.softplus(classify(student, slice(self.old, None), decoded)), axis=-1)

        background = masks(teacher, labels, self.stride)[1]
        replay = self.replay
        patches = tf.cast(tf.size(background) * replica_count(), tf.float32)
        added = tf.reduce_sum(refusal(replay.draw(self.seed()))) / patches
        added += replay.rho * tf.reduce_mean(background * refusal(student["decoded"]))
        share = float(replay.repeats.sum()) / patches + replay.rho * replica_mean(tf.reduce_mean(background))
        return (super().own_cross_entropy(student, teacher, labels) + added) / (1 + share)


class Keep(Loss):
    """The features stay the teacher's where it sees an old object."""

    def __init__(self, stride: int, *, weight: float) -> None:
        super().__init__(CLASSIFIER, weight=weight, name="keep")
        self.stride = stride

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        mask = resize(masks(teacher, labels, self.stride)[0][..., None], student["decoded"])[..., 0]
        errors = tf.reduce_mean(tf.math.squared_difference(student["decoded"], teacher["decoded"]), axis=-1)
        return tf.math.divide_no_nan(tf.reduce_sum(mask * errors), replica_mean(tf.reduce_sum(mask)))


class Apart(Loss):
    """Each new class's centre in the batch stays away from the nearest old prototype."""

    def __init__(self, prototypes: np.ndarray) -> None:
        super().__init__(CLASSIFIER, weight=APART_WEIGHT, name="apart")
        self.prototypes = np.float32(prototypes)

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        old = teacher["bias"].shape[0]
        shares = resize(tf.one_hot(labels - old, student["bias"].shape[0] - old), student["decoded"])
        centres = unit(replica_mean(tf.einsum("nhwc,nhwd->cd", shares, unit(student["decoded"]))))
        nearest = tf.reduce_min(norm(centres[:, None] - self.prototypes), axis=1)
        return tf.reduce_mean(tf.math.divide_no_nan(1.0, nearest))


def _cells(context: StepContext) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """The student's features and the labels of each batch's patches, as rows."""
    for decoded, labels in context.epoch(context.student, "decoded"):
        patches = at_patches(labels, context.settings["output_stride"])
        yield np.reshape(decoded, (-1, decoded.shape[-1])).astype(np.float64), np.ravel(patches)


def teacher_counts(context: StepContext) -> np.ndarray:
    """T: how many of the step's background patches the teacher gives to each old class."""
    assert context.teacher is not None
    counts = np.zeros(len(context.step.old), np.int64)
    stride = context.settings["output_stride"]
    for logits, labels in context.epoch(context.teacher, "small_logits"):
        said = at_patches(opinion(logits, labels), stride)[at_patches(labels, stride) == 0]
        counts += np.bincount(said, minlength=len(counts))
    return context.total(counts)


def describe_new_classes(context: StepContext, old_prototypes: np.ndarray | None) -> tuple[np.ndarray, Arrays]:
    """A, the patches of each class; and the new classes' part of the memory. A class without a patch gets zeros."""
    classes = len(context.step.seen)
    first = max(len(context.step.old), 1)
    total = 0
    for decoded, labels in _cells(context):
        lengths = np.linalg.norm(decoded, axis=1, keepdims=True)
        units = decoded / np.maximum(lengths, 1e-12)
        total += (np.arange(classes)[:, None] == labels) @ np.hstack([lengths**0, lengths, lengths**2, units, units**2])
    sums = context.total(np.asarray(total))
    count, length, square = sums[first:, :3].T
    directions, squares = np.split(sums[first:, 3:] / np.maximum(count, 1)[:, None], 2, axis=1)
    prototypes = directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-12)
    # The program measures the spread of the i-th new class around the prototype of the i-th class of all.
    centres = np.vstack([prototypes[:0] if old_prototypes is None else old_prototypes, prototypes])[: len(prototypes)]
    mean = length / np.maximum(count, 1)
    return sums[:, 0], {
        "prototypes": prototypes,
        "spread": np.sqrt(np.maximum(squares - 2 * centres * directions + centres**2, 0)) * (count > 0)[:, None],
        "norm_mean": mean,
        "norm_std": np.sqrt(np.maximum(square - count * mean**2, 0) / np.maximum(count - 1, 1)),
    }


class Star(Algorithm):
    name = "star"
    weight = 5.0
    settings = (
        Setting(
            "star_gamma",
            4.0,
            "star: the weight of a positive pixel. Default: 4.",
            valid=lambda gamma: 0 < gamma < math.inf,
            demand="be a positive number",
        ),
    )
    requires = MappingProxyType({"decoder": "v3", "head": "grow"})
    first_step = MappingProxyType({"loss": ("star",)})
    rule = "sigmoid"
    new_classifier_factor = 10.0
    encoder_momentum = 0.99
    needs_background = stands_alone = acts_in_first_step = freezes_norms = True

    def check(self, context: StepContext) -> None:
        check_sigmoid_step(context, self)
        if context.teacher:
            self._memory(context)

    def losses_for(self, context: StepContext, weight: float) -> list[Loss]:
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
        overlapped = context.settings["protocol"] == "overlapped"
        return Replay.plan(
            self._memory(context), teacher_counts(context), len(context.step.new), context.epoch_length, overlapped
        )

    def finish_step(self, context: StepContext) -> Arrays:
        replay = self.replay(context) if context.teacher else None
        counts, memory = describe_new_classes(context, replay.memory["prototypes"] if replay else None)
        if replay:
            counts[: len(replay.counts)] = replay.counts
            memory = {name: np.concatenate([replay.memory[name], value]) for name, value in memory.items()}
        return {**memory, "counts": counts, "features": np.array(context.student.frozen_digest())}

    def _memory(self, context: StepContext) -> Arrays:
        file, memory = context.teacher_state(self.name)
        if memory is None:
            raise InputError(f"There is no memory at {file}. --loss=star goes on only from a step that it trained.")
        assert context.teacher is not None
        if "features" in memory and memory["features"].tolist() != context.teacher.frozen_digest():
            raise InputError(f"{file} is the memory of another model. Keep each step's files together.")
        old = len(context.step.old)
        width = context.teacher.linear_width - 1
        shapes = zip(("counts", *_OF_OBJECTS), [(old,), *[(old - 1, width)] * 2, *[(old - 1,)] * 2], strict=True)
        for name, shape in shapes:
            value = memory.get(name, np.zeros(0, int))
            if value.shape != shape or value.dtype.kind != "f" or not np.isfinite(value).all():
                raise InputError(f"{file} is damaged: its {name} is not {shape} finite numbers.")
        return memory
