"""The Keras model whose `train_step` runs the teacher beside the student."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.devices.replicas import replica_count, replica_mean
from kd_incremental.distillation.labels import checked_labels, labels_named
from kd_incremental.distillation.loss import Loss, Supervision, cross_entropy, has_own_cross_entropy
from kd_incremental.models.feature_model import FeatureModel, Features


class Distiller(keras.Model):
    """Trains `student` on Eq. 1: the cross-entropy plus each weighted distillation loss.

    `compile` it with an optimiser and no loss, then `fit` it on (images, labels). Labels are the
    student's channels, [batch, height, width] with 255 for void, or one-hot. Logs hold `loss`, and each term
    without its weight. Calling or saving it calls or saves the student.

    Args:
        student: From `wrap` or `load_model`, usually through `grow`. Layers that are not trainable stay fixed.
        teacher: Runs in inference mode and never changes. Needed if there are losses.
        losses: The distillation terms. None gives plain fine-tuning.
        weight_decay: Adds weight_decay * sum(w ** 2) / 2 over the trainable kernels, as the original does.
    """

    def __init__(
        self,
        student: FeatureModel,
        teacher: FeatureModel | None = None,
        losses: Sequence[Loss] = (),
        *,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__(name="distiller", autocast=False)
        _check(student, teacher, losses)
        self.student = student
        self.weight_decay = weight_decay
        # Out of Keras's sight, the teacher's weights are neither trained nor saved with ours.
        leader = next(filter(has_own_cross_entropy, losses), None)
        losses = [loss for loss in losses if not isinstance(loss, Supervision)]
        self._fixed = SimpleNamespace(teacher=teacher, leader=leader, losses=tuple(losses), same_encoder=False)
        self._fixed.checks_labels = True
        self._fixed.class_weights = None
        self._means = [keras.metrics.Mean(name) for name in ("cross_entropy", *(loss.name for loss in losses))]
        self.built = True

    def compile(self, optimizer: Any = "adam", loss: None = None, *, jit_compile: Any = False, **kwargs: Any) -> None:
        """As Keras's, but XLA is off unless asked for. Metrics get the labels and logits of non-void pixels."""
        if loss is not None:
            raise InputError("Distiller computes its own losses: call compile() without `loss`.")
        # Keras passes sample weights, which are how void is left out, only to the weighted metrics.
        kwargs["weighted_metrics"] = [
            *(kwargs.pop("metrics", None) or ()),
            *(kwargs.get("weighted_metrics") or ()),
        ] or None
        super().compile(optimizer=optimizer, jit_compile=jit_compile, **kwargs)
        self._fixed.same_encoder = self.student.shares_frozen_encoder(self._fixed.teacher)

    def fit(self, x: Any = None, y: Any = None, *args: Any, class_weight: Any = None, **kwargs: Any) -> Any:
        """As Keras's. `class_weight` and sample weights apply to each pixel's cross-entropy."""
        table = None if class_weight is None else _weight_table(class_weight, self.student.output_channels)
        if table != self._fixed.class_weights:
            self._fixed.class_weights = table
            self.train_function = None
        with labels_named():
            return super().fit(self._checked_outside(x, y), y, *args, **kwargs)

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        with labels_named():
            return super().evaluate(self._checked_outside(x, y), y, *args, **kwargs)

    def train_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        with labels_named():
            return super().train_on_batch(*args, **kwargs)

    def _checked_outside(self, x: Any, y: Any) -> Any:
        """Checks arrays before the first update; and a data set as it is read, if XLA would drop the step's checks."""
        classes = self.student.output_channels
        if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
            for start in range(0, len(y), 16):
                checked_labels(y[start : start + 16], x[:1], classes)
        elif isinstance(x, tf.data.Dataset) and self.jit_compile:

            @tf.autograph.experimental.do_not_convert  # It would hide an InputError inside an error of its own.
            def check(images: tf.Tensor, labels: tf.Tensor, *rest: tf.Tensor) -> tuple[tf.Tensor, ...]:
                return images, checked_labels(labels, images, classes), *rest

            return x.map(check)
        return x

    def _trust_labels(self) -> None:
        """Skips the checks, for labels that were checked when they were read. On a GPU each waits for the device."""
        self._fixed.checks_labels = False

    def call(self, images: tf.Tensor, training: bool = False) -> tf.Tensor:
        return self.student(images, training=training)

    def save(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        self.student.save(filepath, *args, **kwargs)

    def train_step(self, data: tuple[tf.Tensor, tf.Tensor]) -> dict[str, tf.Tensor]:
        variables = self.student.trainable_variables
        with tf.GradientTape() as tape:
            loss, logs = self._forward(data, training=True)
            # The optimiser sums the replicas' gradients.
            scaled = self.optimizer.scale_loss(loss / replica_count())
        gradients = tape.gradient(scaled, variables)
        if isinstance(self.optimizer, keras.optimizers.LossScaleOptimizer):
            # Keras skips an update on one replica's overflow alone, so all must see the same gradients.
            gradients = [None if gradient is None else replica_mean(gradient) for gradient in gradients]
        self.optimizer.apply(gradients, variables)
        return logs

    def test_step(self, data: tuple[tf.Tensor, tf.Tensor]) -> dict[str, tf.Tensor]:
        return self._forward(data, training=False)[1]

    def _forward(self, data: tuple[tf.Tensor, tf.Tensor], training: bool) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        images, labels, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
        if labels is None:
            raise InputError("Distiller takes (images, labels); received no labels.")
        if self._fixed.checks_labels:
            labels = checked_labels(labels, images, self.student.output_channels)
        labels = tf.cast(labels, tf.int32)
        student = self.student.features(images, training)
        pixel_weights = _pixel_weights(labels, sample_weight, self._fixed.class_weights if training else None)
        terms = self._terms(images, labels, student, pixel_weights)
        weights = [1.0, *(loss.weight for loss in self._fixed.losses)]
        loss = tf.add_n([weight * term for weight, term in zip(weights, terms, strict=True)] + self._penalties())
        for mean, value in zip([self._loss_tracker, *self._means], [loss, *terms], strict=True):
            mean.update_state(value, sample_weight=tf.shape(images)[0])
        labelled = labels != VOID
        logs = self.compute_metrics(images, tf.where(labelled, labels, 0), student["logits"], labelled)
        return loss, logs

    def _terms(
        self, images: tf.Tensor, labels: tf.Tensor, student: Features, weights: tf.Tensor | None
    ) -> list[tf.Tensor]:
        """The cross-entropy, then each distillation loss."""
        leader = self._fixed.leader
        losses = self._fixed.losses
        teacher_features = (
            self._teacher_features(images, student) if losses or (leader and leader.needs_teacher) else {}
        )

        def read(names: Sequence[str]) -> tuple[Features, Features]:
            ours = {name: tf.cast(student[name], tf.float32) for name in names}
            return ours, {
                name: tf.stop_gradient(tf.cast(teacher_features[name], tf.float32))
                for name in names
                if teacher_features
            }

        if leader is None:
            first = cross_entropy(student["logits"], labels, weights)
        else:
            ours, theirs = read(["logits", *leader.features])
            first = leader.own_cross_entropy(ours if weights is None else ours | {"weights": weights}, theirs, labels)
        return [first, *(loss(*read(loss.features), labels) for loss in losses)]

    def _teacher_features(self, images: tf.Tensor, student: Features) -> Features:
        """The teacher's features, on the old classes."""
        teacher = self._fixed.teacher
        if teacher is None:
            return {}
        shared = self._fixed.same_encoder and not self.student.encoder.trainable_variables
        teacher_features = teacher.decode(student, images) if shared else teacher.features(images, training=False)
        return teacher_features | {
            name: teacher_features[name][..., : teacher.num_classes] for name in teacher.class_features
        }

    def _penalties(self) -> list[tf.Tensor]:
        """The student's own regularisers, and weight decay."""
        penalties = [tf.cast(penalty, tf.float32) for penalty in self.student.losses]
        kernels = [weight.value for weight in self.student.trainable_weights if weight.name.endswith("kernel")]
        if self.weight_decay and kernels:
            penalties.append(self.weight_decay * tf.add_n([tf.nn.l2_loss(kernel) for kernel in kernels]))
        return penalties


def _weight_table(class_weight: Any, classes: int) -> list[float]:
    if not isinstance(class_weight, Mapping) or not all(
        k in range(classes) and 0 <= v < np.inf for k, v in class_weight.items()
    ):
        raise InputError(
            f"class_weight must map classes 0 to {classes - 1} to weights of 0 or more; received {class_weight}."
        )
    return [float(class_weight.get(label, 1)) for label in range(max(classes, VOID + 1))]


def _pixel_weights(labels: tf.Tensor, by_sample: tf.Tensor | None, by_class: list[float] | None) -> tf.Tensor | None:
    if by_sample is None and by_class is None:
        return None
    weights = tf.ones_like(labels, tf.float32) if by_class is None else tf.gather(by_class, labels)
    if by_sample is not None:  # One for each image, or for each pixel.
        shape = tf.shape(labels) if by_sample.shape.rank >= 3 else [-1, 1, 1]
        weights *= tf.reshape(tf.cast(by_sample, tf.float32), shape)
    return weights


def _check(student: FeatureModel, teacher: FeatureModel | None, losses: Sequence[Loss]) -> None:
    if teacher is None and any(loss.needs_teacher for loss in losses):
        raise InputError("Distillation losses need a teacher.")
    names = ["loss", "cross_entropy", *(loss.name for loss in losses)]
    if len(set(names)) < len(names):
        raise InputError(f"Each loss needs its own name=; received {names[2:]}.")
    own = {type(loss).own_cross_entropy: loss.name for loss in losses if has_own_cross_entropy(loss)}
    if len(own) > 1:
        raise InputError(f"{' and '.join(own.values())} each bring their own cross-entropy; use one of them.")
    for model in (student,) if teacher is None else (student, teacher):
        if not isinstance(model, FeatureModel):
            raise InputError(f"Pass models from wrap() or load_model(); received {type(model).__name__}.")
        for loss in losses:
            if missing := set(loss.features) - set(model.feature_names):
                raise InputError(
                    f"Loss {loss.name!r} reads {sorted(missing)}, but the model has {list(model.feature_names)}. "
                    "Name the layer in wrap(..., features=...)."
                )
    if teacher is not None:
        if teacher.num_classes > student.num_classes:
            raise InputError("The teacher has more classes than the student. The student comes first.")
        if {id(weight) for weight in student.trainable_weights} & {id(weight) for weight in teacher.weights}:
            raise InputError("The student would train the teacher's weights. Make it a copy, with grow().")
