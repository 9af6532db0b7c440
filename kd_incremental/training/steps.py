"""A run: every step of one method on one scenario."""

import contextlib
import logging
from typing import Any

from kd_incremental.core.files import short_digest, write_json
from kd_incremental.devices.cluster import Cluster, connect
from kd_incremental.devices.precision import precision
from kd_incremental.inference.scoring import evaluate
from kd_incremental.models.deeplab import DeepLab, build_encoder
from kd_incremental.models.keras_file import load_model, model_digest, save_model
from kd_incremental.models.weights import read_pretrained
from kd_incremental.models.weights.pretrained import Pretrained
from kd_incremental.settings.config import Config
from kd_incremental.training import estimate
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.lesson import Lesson
from kd_incremental.training.loop import run_updates
from kd_incremental.training.plan import Plan, check_trainable, make_plan
from kd_incremental.training.progress import Progress
from kd_incremental.training.students import make_student

log = logging.getLogger(__name__)


def read_start(config: Config) -> Pretrained | None:
    """The pretrained encoder, checked against the backbone before anything is written."""
    if config.pretrained == "none":
        return None
    pretrained = read_pretrained(config.pretrained, config.backbone)
    pretrained.load_into(build_encoder(config.backbone, pretrained.style, config.output_stride))
    return pretrained


def run(config: Config) -> dict[int, dict[str, Any]]:
    """Trains and scores the steps that are not done yet. Returns every step's metrics, by its number."""
    cluster = connect(config.strategy)
    cluster.check_batch(config.batch_size)
    pretrained, plan = read_start(config), make_plan(config)
    check_trainable(plan)
    inputs = {"data_dir": plan.data.digest}
    steps = [(planned.step.seen, list(planned.train.ids), list(planned.val.ids)) for planned in plan.steps]
    inputs["plan"] = short_digest(steps)
    inputs |= {"pretrained": pretrained.digest} if pretrained else {}
    inputs |= {"base": model_digest(config.base)} if config.base else {}
    images = {"train": len(plan.data.train), "val": len(plan.data.val)}
    folder, numbers = RunFolder(config.folder), [planned.step.index for planned in plan.steps]

    with folder.locked() if cluster.is_chief else contextlib.nullcontext():
        folder.claim(config, inputs, numbers, images, write=cluster.is_chief)
        results = folder.finished(numbers)
        cluster.require_agreement(len(results))
        _announce(config, cluster, [planned.updates for planned in plan.steps[len(results) :]])
        for place, planned in list(enumerate(plan.steps))[len(results) :]:
            later_updates = sum(other.updates for other in plan.steps[place + 1 :])
            logdir = folder.tensorboard / f"step_{planned.step.index}" if cluster.is_chief else None
            previous = folder.model_file(numbers[place - 1]) if place else config.base
            with cluster.strategy.scope(), precision(config.precision):
                teacher = load_model(previous) if previous else None
                student = make_student(config, plan, planned, teacher, pretrained)
            with contextlib.closing(Progress(planned.step.index, planned.updates, later_updates, logdir)) as progress:
                lesson = Lesson(config, planned, student, teacher, cluster, folder, progress)
                log.info(
                    "Step %d learns %s from %d images.",
                    lesson.step.index,
                    ", ".join(lesson.step.new),
                    len(planned.train),
                )
                run_updates(lesson)
                results.append(_finish(lesson, plan))
                progress.scores(results[-1])
    return dict(zip(numbers, results, strict=True))


def _announce(config: Config, cluster: Cluster, updates: list[int]) -> None:
    """`updates` are those of each step that is left."""
    if not updates:
        log.info("Every step in %s is already done.", config.folder)
        return
    log.info("Training on %s in %s, into %s", cluster.description, config.precision, config.folder)
    seconds = estimate.cpu_seconds(config, sum(updates), len(updates))
    log.info(estimate.describe(seconds, sum(updates), estimate.is_paper_sized(config)))
    if config.preset == "paper" and "GPU" not in cluster.description:
        log.warning(
            "There is no GPU in use, and the paper preset takes seconds for each update. If this machine has one, "
            "install the `gpu` extra (make install EXTRAS=dev,gpu). Otherwise --preset=small suits a CPU."
        )


def _finish(lesson: Lesson, plan: Plan) -> dict[str, Any]:
    """Scores and stores a step. The last checkpoint stays until both files are safe."""
    index, student, folder, cluster = lesson.step.index, lesson.student, lesson.folder, lesson.cluster
    # A plain float32 copy, so that the score is that of the stored model on any device.
    model = DeepLab(student.spec)
    model.set_weights(student.get_weights())
    if cluster.is_chief:
        save_model(model, folder.model_file(index))
    # This waits for every worker, so none looks for the next teacher before the chief has written it.
    metrics = evaluate(model, plan.data, lesson.planned.val, cluster)
    if cluster.is_chief:
        write_json(folder.metrics_file(index), metrics)
        folder.checkpoint_file(index).unlink(missing_ok=True)
    log.info("Step %d: mIoU %.1f on %d images.", index, metrics["miou"] or 0, metrics["eval_images"])
    return metrics
