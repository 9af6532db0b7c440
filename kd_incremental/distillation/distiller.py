"""The Keras model that trains a student beside its teacher, on Eq. 1 of the paper:

    L = L_CE + lambda_D * L_D

The student is M_k, and the teacher is the frozen M_(k-1). Both see the same images. L_CE compares the student with
the labels, and L_D compares it with the teacher. Start reading at `Distiller._forward`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.devices.replicas import replica_count, replica_mean
from kd_incremental.distillation.arguments import check_arguments
from kd_incremental.distillation.labels import checked_fit_input, checked_labels, label_errors_as_input_errors
from kd_incremental.distillation.loss import Loss, Supervision, cross_entropy, has_own_cross_entropy
from kd_incremental.distillation.weighting import class_weight_table, weights_of_pixels
from kd_incremental.models.feature_model import FeatureModel, Features

Batch = tuple[tf.Tensor, ...]
Logs = dict[str, tf.Tensor]


@dataclass
class _Setup:
    """What a `Distiller` needs besides its student.

    Keras does not look inside a dataclass, so it neither trains nor saves the teacher's weights with the student's.

    Attributes:
        teacher: M_(k-1), if there is one.
        losses: The distillation terms L_D.
        cross_entropy_owner: The loss whose `own_cross_entropy` replaces L_CE, the paper's Eq. 2, if there is one.
        class_weights: The weight of each label value, from the `class_weight` of the latest call that trained.
        shares_encoder: Whether the student's encoder was frozen, and equal to the teacher's, at `compile`.
        checks_labels: Whether each update checks its labels.
    """

    teacher: FeatureModel | None
    losses: tuple[Loss, ...]
    cross_entropy_owner: Loss | None
    class_weights: list[float] | None = None
    shares_encoder: bool = False
    checks_labels: bool = True

    @property
    def runs_teacher(self) -> bool:
        """Whether any term of the loss reads the teacher's features."""
        owner = self.cross_entropy_owner
        return bool(self.losses) or (owner is not None and owner.needs_teacher)


class Distiller(keras.Model):
    """Trains `student` on Eq. 1: the cross-entropy plus each weighted distillation loss.

    `compile` it with an optimiser and no loss, then `fit` it on (images, labels). Its logs hold the total as `loss`,
    and `cross_entropy` and each distillation term without its weight. Calling or saving it calls or saves the student.

    Example:
        student = teacher.grow(2)
        distiller = Distiller(student, teacher, [OutputLoss(temperature=2)])
        distiller.compile("adam")
        distiller.fit(images, labels)

    Args:
        student: M_k, from `wrap` or `load_model`, usually through `grow`. Layers that are not trainable stay fixed.
        teacher: M_(k-1), whose classes are the student's first. It runs in inference mode and never changes. It is
            needed if there are losses.
        losses: The distillation terms L_D, each with its own lambda_D. Leave it empty for plain fine-tuning. One of
            them may also replace the cross-entropy, as MiB's does.
        weight_decay: Adds weight_decay * sum(w ** 2) / 2 over the trainable kernels, as the authors' code does.

    Raises:
        InputError: If the student, the teacher and the losses do not fit together.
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
        check_arguments(student, teacher, losses)
        self.student = student
        self.weight_decay = weight_decay
        self._setup = _Setup(
            teacher=teacher,
            # A `Supervision` only replaces the cross-entropy, and adds no term.
            losses=tuple(loss for loss in losses if not isinstance(loss, Supervision)),
            cross_entropy_owner=next(filter(has_own_cross_entropy, losses), None),
        )
        term_names = ["cross_entropy", *(loss.name for loss in self._setup.losses)]
        self._means = [keras.metrics.Mean(name) for name in term_names]
        self.built = True

    # One update.

    def train_step(self, data: Batch) -> Logs:
        """Updates the student on one batch.

        Args:
            data: (images, labels) or (images, labels, sample weights), as `fit` describes them.

        Returns:
            The running means of the loss, of its terms and of the compiled metrics, by name.
        """
        variables = self.student.trainable_variables
        with tf.GradientTape() as tape:
            loss, logs = self._forward(data, training=True)
            # The optimiser sums the replicas' gradients, so each replica brings its share of the mean.
            scaled = self.optimizer.scale_loss(loss / replica_count())
        gradients = tape.gradient(scaled, variables)
        if isinstance(self.optimizer, keras.optimizers.LossScaleOptimizer):
            # Keras skips an update on one replica's overflow alone, so all must see the same gradients.
            gradients = [None if gradient is None else replica_mean(gradient) for gradient in gradients]
        self.optimizer.apply(gradients, variables)
        return logs

    def test_step(self, data: Batch) -> Logs:
        """Returns the same logs as `train_step`, with the student in inference mode and no update."""
        _, logs = self._forward(data, training=False)
        return logs

    def _forward(self, data: Batch, training: bool) -> tuple[tf.Tensor, Logs]:
        """Runs the student and the teacher on one batch. Returns the loss, which is Eq. 1 plus penalties, and logs."""
        images, labels, pixel_weights = self._unpack(data, training)

        student_features = self.student.features(images, training)
        teacher_features = self._teacher_features(images, student_features)

        # Eq. 1: L = L_CE + lambda_D * L_D, with one product for each distillation loss.
        terms = self._terms(student_features, teacher_features, labels, pixel_weights)
        supervised, *distilled = terms
        weighted = [loss.weight * term for loss, term in zip(self._setup.losses, distilled, strict=True)]
        total = tf.add_n([supervised, *weighted, *self._penalties()])

        return total, self._update_logs(total, terms, images, labels, student_features["logits"])

    def _teacher_features(self, images: tf.Tensor, student_features: Features) -> Features:
        """Runs the teacher and returns its features, cut to the old classes. Returns {} if no term needs them."""
        teacher = self._setup.teacher
        if teacher is None or not self._setup.runs_teacher:
            return {}
        if self._setup.shares_encoder and not self.student.encoder.trainable_variables:
            # A frozen encoder (the paper's E_F) equals the teacher's, so the student's pass serves both.
            features = teacher.decode(student_features, images)
        else:
            features = teacher.features(images, training=False)
        # A full head also has channels for classes that the teacher has not learned.
        of_old_classes = {name: features[name][..., : teacher.num_classes] for name in teacher.class_features}
        return features | of_old_classes

    def _terms(
        self, student: Features, teacher: Features, labels: tf.Tensor, pixel_weights: tf.Tensor | None
    ) -> list[tf.Tensor]:
        """Returns the scalars L_CE and then each L_D, without their weights, from the two models' features."""
        terms = [self._cross_entropy(student, teacher, labels, pixel_weights)]
        for loss in self._setup.losses:
            student_inputs, teacher_inputs = _loss_inputs(loss.features, student, teacher)
            terms.append(loss(student_inputs, teacher_inputs, labels))
        return terms

    def _cross_entropy(
        self, student: Features, teacher: Features, labels: tf.Tensor, pixel_weights: tf.Tensor | None
    ) -> tf.Tensor:
        """Returns L_CE. It is Eq. 2, unless one of the losses brings its own."""
        owner = self._setup.cross_entropy_owner
        if owner is None:
            return cross_entropy(student["logits"], labels, pixel_weights)
        student_inputs, teacher_inputs = _loss_inputs(["logits", *owner.features], student, teacher)
        if pixel_weights is not None:
            student_inputs["weights"] = pixel_weights
        return owner.own_cross_entropy(student_inputs, teacher_inputs, labels)

    def _penalties(self) -> list[tf.Tensor]:
        """Returns the scalars that are added to Eq. 1: the student's own regularisers, and weight decay."""
        penalties = [tf.cast(penalty, tf.float32) for penalty in self.student.losses]
        kernels = [weight.value for weight in self.student.trainable_weights if weight.name.endswith("kernel")]
        if self.weight_decay and kernels:
            penalties.append(self.weight_decay * tf.add_n([tf.nn.l2_loss(kernel) for kernel in kernels]))
        return penalties

    def _unpack(self, data: Batch, training: bool) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor | None]:
        """Returns a batch's images, its int32 labels [batch, height, width], and each pixel's weight or None."""
        images, labels, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
        if labels is None:
            raise InputError("Distiller takes (images, labels); received no labels.")
        if self._setup.checks_labels:
            labels = checked_labels(labels, images, self.student.output_channels)
        labels = tf.cast(labels, tf.int32)
        class_weights = self._setup.class_weights if training else None
        return images, labels, weights_of_pixels(labels, sample_weight, class_weights)

    def _update_logs(
        self, total: tf.Tensor, terms: list[tf.Tensor], images: tf.Tensor, labels: tf.Tensor, logits: tf.Tensor
    ) -> Logs:
        """Adds a batch to the running means and to the compiled metrics, and returns their values."""
        batch_size = tf.shape(images)[0]
        self._loss_tracker.update_state(total, sample_weight=batch_size)
        for mean, term in zip(self._means, terms, strict=True):
            mean.update_state(term, sample_weight=batch_size)
        # A metric needs a valid class at every pixel, so void pixels get class 0 and a weight of 0.
        labelled = labels != VOID
        return self.compute_metrics(images, tf.where(labelled, labels, 0), logits, labelled)

    # The rest of Keras's interface.

    def compile(self, optimizer: Any = "adam", loss: None = None, *, jit_compile: Any = False, **kwargs: Any) -> None:
        """Sets the optimiser and the metrics. Freeze the student's layers, and load any weights, before this call.

        Args:
            optimizer: A Keras optimiser, or its name.
            loss: Must be None, since the losses were given to the constructor.
            jit_compile: Whether to compile each update with XLA. It is off unless asked for.
            **kwargs: The other arguments of `keras.Model.compile`. `metrics` get the labels and the student's logits,
                and leave void pixels out.

        Raises:
            InputError: If `loss` is given.
        """
        if loss is not None:
            raise InputError("Distiller computes its own losses: call compile() without `loss`.")
        # Keras passes sample weights, which are how void is left out, only to the weighted metrics.
        metrics = kwargs.pop("metrics", None) or ()
        weighted_metrics = kwargs.get("weighted_metrics") or ()
        kwargs["weighted_metrics"] = keras.tree.flatten([metrics, weighted_metrics]) or None
        super().compile(optimizer=optimizer, jit_compile=jit_compile, **kwargs)
        teacher = self._setup.teacher
        self._setup.shares_encoder = teacher is not None and self.student.shares_frozen_encoder(teacher)

    def fit(self, x: Any = None, y: Any = None, *args: Any, class_weight: Any = None, **kwargs: Any) -> Any:
        """Trains the student, as `keras.Model.fit` does.

        Args:
            x: Images [count, height, width, channels] as the student takes them, or a data set of batches of
                (images, labels) or (images, labels, sample weights).
            y: Labels, unless `x` holds them. Either [count, height, width], with the student's channel numbers and
                255 for void; or one-hot [count, height, width, classes], with no 1 for void.
            *args: The other positional arguments of `keras.Model.fit`.
            class_weight: A dictionary from a class's number to the weight of its pixels in the cross-entropy. A class
                that is left out weighs 1. It does not apply to validation.
            **kwargs: The other arguments of `keras.Model.fit`. Sample weights, one for each image or for each pixel,
                also apply to the cross-entropy alone.

        Returns:
            Keras's `History`.

        Raises:
            InputError: If the labels or `class_weight` are not of that form.
        """
        self._use_class_weight(class_weight)
        with label_errors_as_input_errors():
            x = checked_fit_input(x, y, self.student.output_channels, uses_xla=self.jit_compile)
            return super().fit(x, y, *args, **kwargs)

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Measures the loss, its terms and the metrics without training, as `keras.Model.evaluate` does.

        Args:
            x: Images, or a data set, as for `fit`.
            y: Labels, as for `fit`.
            *args: The other positional arguments of `keras.Model.evaluate`.
            **kwargs: Its other arguments.

        Returns:
            The means over all batches: a list, or a dictionary by name with `return_dict=True`.

        Raises:
            InputError: If the labels are not of the form that `fit` describes.
        """
        with label_errors_as_input_errors():
            x = checked_fit_input(x, y, self.student.output_channels, uses_xla=self.jit_compile)
            return super().evaluate(x, y, *args, **kwargs)

    def train_on_batch(
        self, x: Any, y: Any = None, sample_weight: Any = None, class_weight: Any = None, return_dict: bool = False
    ) -> Any:
        """Takes one update and returns its logs, as `keras.Model.train_on_batch` does. See `fit` for the arguments."""
        self._use_class_weight(class_weight)
        with label_errors_as_input_errors():
            return super().train_on_batch(x, y, sample_weight, return_dict=return_dict)

    def test_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        """Returns one batch's logs without training, as `keras.Model.test_on_batch` does."""
        with label_errors_as_input_errors():
            return super().test_on_batch(*args, **kwargs)

    def call(self, images: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Returns the student's logits [batch, height, width, classes] for images [batch, height, width, channels]."""
        return self.student(images, training=training)

    def save(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        """Saves the student alone, without the teacher or the optimiser. The arguments are `keras.Model.save`'s."""
        self.student.save(filepath, *args, **kwargs)

    def _use_class_weight(self, class_weight: Any) -> None:
        """Makes the next updates weigh each class so. None weighs all alike."""
        weights = None if class_weight is None else class_weight_table(class_weight, self.student.output_channels)
        if weights != self._setup.class_weights:
            self._setup.class_weights = weights
            self.train_function = None  # The traced update holds the weights as constants, so Keras must trace anew.

    def _trust_labels(self) -> None:
        """Turns off the check of labels in each update, since on a GPU it waits for the device.

        The commands call this. Their labels are channel numbers, never one-hot, and were checked when they were read.
        """
        self._setup.checks_labels = False


def _loss_inputs(names: Sequence[str], student: Features, teacher: Features) -> tuple[Features, Features]:
    """Returns the student's and the teacher's features of those names, in float32. No gradient reaches the teacher."""
    student_inputs = {name: tf.cast(student[name], tf.float32) for name in names}
    if not teacher:
        return student_inputs, {}
    teacher_inputs = {name: tf.stop_gradient(tf.cast(teacher[name], tf.float32)) for name in names}
    return student_inputs, teacher_inputs
