"""Ridge inside a run: when a step is fitted or keeps statistics, and which of its images that takes."""

import dataclasses
import logging
from pathlib import Path

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.scenario import label_table
from kd_incremental.models.keras_file import build_network
from kd_incremental.ridge import driver
from kd_incremental.ridge.statistics import STATE_NAME
from kd_incremental.training.active_step import ActiveStep
from kd_incremental.training.image_pass import ImagePass
from kd_incremental.training.plan import PlannedStep, first_of_each_class

log = logging.getLogger(__name__)


def check(active: ActiveStep) -> None:
    """Before a step trains: refuses a round that ridge cannot take, and warns of one that would end the sums."""
    config = active.config
    if not config.takes_updates and (base := _base(active)):
        driver.statistics_of_base(active.student, _images(active, active.planned, "pass"), base)
    elif config.base and _is_users_round(active) and (config.freeze != "encoder" or config.decoder == "v3"):
        has_sums = Path(config.base).with_name(f"{STATE_NAME}.npz").exists()
        if has_sums:
            log.warning(
                "This round changes the features, which ends the model's sums: ridge cannot add classes to its result "
                "without all the old images. To keep them, use --loss=ridge, or --freeze=encoder on any decoder but v3."
            )


def start_head(active: ActiveStep) -> None:
    """Fits the head of step 0 by least squares before its updates, if `--least_squares_start` asks for that."""
    count = active.config.least_squares_start
    if not count or active.teacher is not None or active.checkpoint.exists():
        return
    train = active.planned.train
    chosen = train.take(first_of_each_class(train.ids, train.holds, train.class_names, count, active.config.seed))
    log.info("Its head starts from least squares, on %d of them.", len(chosen))
    plain = build_network(active.student.spec)  # The student may be on several devices, or at a lower precision.
    plain.set_weights(active.student.get_weights())
    images = _images(active, dataclasses.replace(active.planned, train=chosen), "start")
    driver.fit_step(plain, images, unlabelled=(), base=None)
    active.student.head.set_weights(plain.head.get_weights())


def fit_or_keep_statistics(active: ActiveStep) -> Arrays | None:
    """Fits the student's head if least squares takes this step. Returns the statistics to store with it, if any.

    Under another method a user's model has statistics too, for as long as its encoder stays as it is.
    """
    student = active.student
    teacher = active.teacher
    images = _images(active, active.planned, "pass")
    unlabelled = _unlabelled(active, images)
    if STATE_NAME in active.config.loss or (teacher is None and active.config.base_steps_per_class == 0):
        return driver.fit_step(student, images, unlabelled, _base(active))
    if not _is_users_round(active) or (teacher and teacher.frozen_digest() != student.frozen_digest()):
        return None
    base = _base(active)
    if base and base.saved.arrays is None:
        return None
    return driver.statistics_of_step(student, images, unlabelled, base).stored_beside(student)


def _is_users_round(active: ActiveStep) -> bool:
    """Whether the images are a user's, which may be gone by the next step."""
    return active.config.dataset == "folder" and (active.teacher is None or active.config.scenario is None)


def _base(active: ActiveStep) -> driver.Base | None:
    if active.teacher is None:
        return None
    images = _images(active, active.planned.of_base, "base_pass") if active.planned.of_base else None
    saved = active.teacher_state(STATE_NAME)
    return driver.Base(active.teacher, saved, images, active.teacher.spec.images_of_only_step)


def _unlabelled(active: ActiveStep, images: ImagePass) -> list[int]:
    """Returns the channels of the old classes that the step's labels say nothing about."""
    if active.config.protocol != "sequential":
        return list(range(1, len(active.step.old)))
    return driver.unlabelled_by_default(active.step.seen, len(active.step.old), images) if images.from_user else []


def _images(active: ActiveStep, planned: PlannedStep, name: str) -> ImagePass:
    """Returns a pass over a step's training images, whose checkpoint has that name."""
    table = label_table(planned.train.class_names, planned.step, active.config.protocol)
    checkpoint = active.checkpoint.with_stem(f"{active.checkpoint.stem}_{name}")
    return ImagePass(planned.train, table, active.config.scenario is None, checkpoint, active.cluster)
