"""Checking that a `Distiller`'s student, teacher and losses fit together."""

from collections.abc import Sequence

from kd_incremental.core.errors import InputError
from kd_incremental.distillation.loss import Loss, has_own_cross_entropy
from kd_incremental.models.feature_model import FeatureModel


def check_arguments(student: FeatureModel, teacher: FeatureModel | None, losses: Sequence[Loss]) -> None:
    """Checks the arguments of `Distiller`.

    Args:
        student: The model to train.
        teacher: The model to distil from, or None.
        losses: The distillation terms.

    Raises:
        InputError: For the first mistake that it finds.
    """
    if teacher is None and any(loss.needs_teacher for loss in losses):
        raise InputError("Distillation losses need a teacher.")
    _check_losses(losses)
    _check_model(student, losses)
    if teacher is not None:
        _check_model(teacher, losses)
        _check_pair(student, teacher)


def _check_losses(losses: Sequence[Loss]) -> None:
    """Checks that each loss has its own name in the logs, and that at most one kind replaces the cross-entropy."""
    loss_names = [loss.name for loss in losses]
    log_names = ["loss", "cross_entropy", *loss_names]
    if len(set(log_names)) < len(log_names):
        raise InputError(f"Each loss needs its own name=; received {loss_names}.")
    # Keyed by the function, so that two losses which bring the same cross-entropy count once.
    owners = {type(loss).own_cross_entropy: loss.name for loss in losses if has_own_cross_entropy(loss)}
    if len(owners) > 1:
        raise InputError(f"{' and '.join(owners.values())} each bring their own cross-entropy; use one of them.")


def _check_model(model: FeatureModel, losses: Sequence[Loss]) -> None:
    """Checks that a model has named features, among them all that the losses read."""
    if not isinstance(model, FeatureModel):
        raise InputError(f"Pass models from wrap() or load_model(); received {type(model).__name__}.")
    for loss in losses:
        missing = set(loss.features) - set(model.feature_names)
        if missing:
            raise InputError(
                f"Loss {loss.name!r} reads {sorted(missing)}, but the model has {list(model.feature_names)}. "
                "Name the layer in wrap(..., features=...)."
            )


def _check_pair(student: FeatureModel, teacher: FeatureModel) -> None:
    """Checks that the student has room for the teacher's classes, and that training it leaves the teacher alone."""
    if teacher.num_classes > student.num_classes:
        raise InputError("The teacher has more classes than the student. The student comes first.")
    trained = {id(weight) for weight in student.trainable_weights}
    if any(id(weight) in trained for weight in teacher.weights):
        raise InputError("The student would train the teacher's weights. Make it a copy, with grow().")
