"""Ridge inside a run: a step's images as a pass that the workers share and that resumes, and when sums are kept."""

import dataclasses
import itertools
import logging
import signal
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import Arrays, read_arrays, write_arrays
from kd_incremental.core.bars import Bar
from kd_incremental.core.errors import StoppedError
from kd_incremental.core.scenario import label_table
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import Split
from kd_incremental.devices.cluster import Cluster
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.models.keras_file import build_network
from kd_incremental.ridge import accumulate, rounds
from kd_incremental.ridge.protocols import Example
from kd_incremental.ridge.statistics import STATE_NAME
from kd_incremental.training.active_step import ActiveStep
from kd_incremental.training.plan import PlannedStep, first_of_each_class
from kd_incremental.training.signals import deferred_signals

log = logging.getLogger(__name__)


def check(active: ActiveStep) -> None:
    """Before a step trains: refuses a round that ridge cannot take, and warns of one that would end the sums."""
    config = active.config
    if not config.takes_updates and (base := _base(active)):
        rounds.earlier_sums(active.student, _images(active, active.planned, "pass"), base)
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
    rounds.fit(plain, _images(active, dataclasses.replace(active.planned, train=chosen), "start"), base=None)
    active.student.head.set_weights(plain.head.get_weights())


def finish(active: ActiveStep) -> Arrays | None:
    """Returns the sums to save. Under another method, a user's model has them too while its encoder stays as it is."""
    student = active.student
    teacher = active.teacher
    images = _images(active, active.planned, "pass")
    if STATE_NAME in active.config.loss or (teacher is None and active.config.base_steps_per_class == 0):
        return rounds.fit(student, images, _base(active))
    if not _is_users_round(active) or (teacher and teacher.frozen_digest() != student.frozen_digest()):
        return None
    base = _base(active)
    return rounds.count(student, images, base).stored(student) if base is None or base.saved.arrays else None


def _is_users_round(active: ActiveStep) -> bool:
    """Whether the images are a user's, which may be gone by the next step."""
    return active.config.dataset == "folder" and (active.teacher is None or active.config.scenario is None)


def _base(active: ActiveStep) -> rounds.Base | None:
    if active.teacher is None:
        return None
    images = _images(active, active.planned.of_base, "base_pass") if active.planned.of_base else None
    return rounds.Base(
        active.teacher, active.teacher_state(STATE_NAME), images, active.teacher.spec.images_of_only_step
    )


def _images(active: ActiveStep, planned: PlannedStep, name: str) -> "ImagePass":
    step = planned.step
    split = planned.train
    protocol = active.config.protocol
    from_user = active.config.scenario is None
    if protocol != "sequential":
        unlabelled = list(range(1, len(step.old)))
    else:
        unlabelled = rounds.unlabelled_in(step.seen, len(step.old), split.shows) if from_user else []
    checkpoint = active.checkpoint.with_stem(f"{active.checkpoint.stem}_{name}")
    table = label_table(split.class_names, step, protocol)
    return ImagePass(split, table, unlabelled, from_user, checkpoint, active.cluster)


@dataclass(frozen=True)
class ImagePass:
    """The `Images` of `ridge/protocols.py`. There is a checkpoint after each group."""

    split: Split
    table: np.ndarray
    unlabelled: list[int]
    from_user: bool
    checkpoint: Path
    cluster: Cluster

    def __len__(self) -> int:
        return len(self.split)

    def shows(self, name: str) -> bool:
        return self.split.shows(name)

    def pixels(self) -> Iterable[np.ndarray]:
        return (image for image, _ in whole_images(self.split, self.table).as_numpy_iterator())

    def total(self, measure: Callable[[Iterable[Example]], Arrays]) -> Arrays:
        cluster = self.cluster
        step = self.checkpoint.parent.name
        total = read_arrays(self.checkpoint, "Delete it to start this pass again.") if self.checkpoint.exists() else {}
        total = total if "labels" in total else {}  # A pass that format 2 began lacks them, and starts again.
        done = int(total.pop("images_done", 0))
        cluster.require_agreement(done)
        if done:
            log.info("Resuming after image %d, from %s", done, self.checkpoint)
        with deferred_signals() as received, tensor_float_32(False), Bar("Counting", len(self), "images", done) as bar:
            for group in accumulate.groups(len(self), done):
                places = np.array(group)[cluster.rank :: cluster.workers]
                pairs = whole_images(self.split.take(places), self.table).as_numpy_iterator()
                examples = ((place, *pair) for place, pair in zip(places, pairs, strict=True))
                part = measure(bar.over(itertools.takewhile(lambda _: not received, examples), cluster.workers))
                if cluster.total(np.array([len(received)]))[0]:
                    message = f"Stopped in {step}; its pass is saved up to image {done}. The same command resumes."
                    raise StoppedError(message, received[0] if received else signal.SIGTERM)
                total = accumulate.added(total, {name: cluster.total(value) for name, value in part.items()})
                done = group.stop
                if cluster.is_chief:
                    write_arrays(self.checkpoint, {**total, "images_done": done})
        if received:  # It came while the last checkpoint was being written.
            raise StoppedError(f"Stopped and saved at the end of the pass of {step}.", received[0])
        return total
