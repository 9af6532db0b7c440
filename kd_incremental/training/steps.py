"""A run: every step of one method on one scenario."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kd_incremental.core.arrays import write_arrays
from kd_incremental.core.files import short_digest, write_json
from kd_incremental.devices.cluster import Cluster, connect
from kd_incremental.devices.precision import precision, tensor_float_32
from kd_incremental.inference.scoring import evaluate
from kd_incremental.methods import METHODS
from kd_incremental.methods.lesson import Handed
from kd_incremental.models.deeplab import DeepLab, build_encoder
from kd_incremental.models.keras_file import load_model, model_digest, save_model
from kd_incremental.models.weights import read_pretrained
from kd_incremental.models.weights.pretrained import Pretrained
from kd_incremental.settings.config import Config
from kd_incremental.training import estimate
from kd_incremental.training.advice import advise
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.lesson import Lesson
from kd_incremental.training.loop import run_updates
from kd_incremental.training.plan import Plan, PlannedStep, check_trainable, make_plan
from kd_incremental.training.progress import Progress
from kd_incremental.training.students import make_student

log = logging.getLogger(__name__)


def read_start(config: Config) -> Pretrained | None:
    """The pretrained encoder, checked against the backbone before anything is written."""
    if config.pretrained == "none":
        return None
    source, folder = config.pretrained, RunFolder(config.folder)
    if folder.config_file.exists() and (stored := folder.read_config())["settings"]["pretrained"] == source:
        source = stored.get("versions", {}).get("pretrained", source)  # The Hub may have a newer revision by now.
    pretrained = read_pretrained(source, config.backbone)
    pretrained.load_into(build_encoder(config.backbone, pretrained.style, config.output_stride))
    return pretrained


def run(config: Config) -> dict[int, dict[str, Any]]:
    """Trains and scores the steps that are not done yet. Returns every step's metrics, by its number."""
    cluster = connect(config.strategy)
    cluster.check_batch(config.batch_size)
    pretrained, plan = read_start(config), make_plan(config)
    check_trainable(plan)
    for planned in plan.steps:
        advise(config, planned)
    inputs = {"data_dir": plan.data.digest}
    steps = [(planned.step.seen, list(planned.train.ids), list(planned.val.ids)) for planned in plan.steps]
    inputs["plan"] = short_digest(steps)
    inputs |= {"pretrained": pretrained.digest} if pretrained else {}
    model = load_model(config.base) if config.base else None
    inputs |= {"base": model_digest(model)} if model else {}
    images = {"train": len(plan.data.train), "val": len(plan.data.val)}
    folder, numbers = RunFolder(config.folder), [planned.step.index for planned in plan.steps]

    def lesson_at(place: int, teacher: DeepLab | None = None) -> Lesson:
        planned = plan.steps[place]
        previous = folder.model_file(numbers[place - 1]) if place else Path(config.base) if config.base else None
        with training_scope(config, cluster, planned):
            if teacher is None or not _is_plain(config, cluster):  # Otherwise it need not be read back.
                teacher = load_model(previous) if previous else None
            student = make_student(config, plan, planned, teacher, pretrained)
        lesson = Lesson(config, planned, student, teacher, cluster, folder, previous)
        for method in config.methods:
            method.check(lesson)
        return lesson

    # A refusal of the first step should leave no folder behind.
    lesson = None if folder.config_file.exists() else lesson_at(0, model)
    del model
    with folder.locked() if cluster.is_chief else contextlib.nullcontext(), tensor_float_32(config.tf32):
        folder.claim(
            config, inputs, numbers, images, write=cluster.is_chief, weights=pretrained.origin if pretrained else ""
        )
        results = folder.finished(numbers)
        cluster.require_agreement(len(results))
        _announce(config, cluster, [planned.updates for planned in plan.steps[len(results) :]])
        for place in range(len(results), len(plan.steps)):
            if lesson is None or place:
                lesson = lesson_at(place, lesson.student if lesson else None)
            results.append(_take_step(lesson, plan, sum(later.updates for later in plan.steps[place + 1 :])))
    return dict(zip(numbers, results, strict=True))


def _is_plain(config: Config, cluster: Cluster) -> bool:
    return cluster.replicas == 1 and cluster.workers == 1 and config.precision == "float32"


@contextlib.contextmanager
def training_scope(config: Config, cluster: Cluster, planned: PlannedStep) -> Iterator[None]:
    """Models that will take updates are built on every device, at the run's precision."""
    with contextlib.ExitStack() as stack:
        if planned.updates:
            stack.enter_context(cluster.strategy.scope())
            stack.enter_context(precision(config.precision))
        yield


def _announce(config: Config, cluster: Cluster, updates: list[int]) -> None:
    """`updates` are those of each step that is left."""
    if not updates:
        log.info("Every step in %s is already done.", config.folder)
        return
    log.info("Training on %s in %s, into %s", cluster.description, config.precision, config.folder)
    if not any(updates):
        return
    seconds = estimate.cpu_seconds(config, sum(updates), len(updates))
    log.info(estimate.describe(seconds, sum(updates), estimate.is_paper_sized(config)))
    if config.preset == "paper" and "GPU" not in cluster.description:
        log.warning(
            "There is no GPU in use, and the paper preset takes seconds for each update. If this machine has one, "
            "install the `gpu` extra (make install EXTRAS=dev,gpu). Otherwise --preset=cpu suits a CPU."
        )


def _take_step(lesson: Lesson, plan: Plan, later_updates: int) -> dict[str, Any]:
    """Trains, stores and scores a step. Its checkpoints stay until every file is safe."""
    step, folder, cluster = lesson.step, lesson.folder, lesson.cluster
    log.info("Step %d learns %s from %d images.", step.index, ", ".join(step.new) or "more", len(lesson.planned.train))
    logdir = folder.tensorboard / f"step_{step.index}" if cluster.is_chief else None
    with contextlib.closing(Progress(step.index, lesson.updates, later_updates, logdir)) as progress:
        if lesson.updates:
            run_updates(lesson, progress)
            if not _is_plain(lesson.config, cluster):
                # A plain float32 copy, so that the score is that of the stored model on any device.
                trained, lesson.student = lesson.student, DeepLab(lesson.student.spec)
                lesson.student.set_weights(trained.get_weights())
            lesson.student.trainable = True
        for name, method in METHODS.items():
            arrays = method.conclude(lesson) if name in lesson.config.loss else method.accompany(lesson)
            if arrays is not None and cluster.is_chief:
                write_arrays(Handed.file_beside(folder.model_file(step.index), name), arrays)
        if cluster.is_chief:
            save_model(lesson.student, folder.model_file(step.index))
        # This waits for every worker, so none looks for the next teacher before the chief has written it.
        metrics = evaluate(lesson.student, plan.data, lesson.planned.val, cluster)
        if cluster.is_chief:
            write_json(folder.metrics_file(step.index), metrics)
            for checkpoint in folder.checkpoints(step.index):
                checkpoint.unlink()
        progress.scores(metrics)
    log.info("Step %d: mIoU %.1f on %d images.", step.index, metrics["miou"] or 0, metrics["eval_images"])
    return metrics
