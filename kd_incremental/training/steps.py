"""A run: every step of one method on one scenario."""

import contextlib
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kd_incremental.core.arrays import SavedState
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import short_digest, write_json
from kd_incremental.devices.cluster import Cluster, connect
from kd_incremental.devices.precision import precision, tensor_float_32
from kd_incremental.inference.scoring import evaluate
from kd_incremental.models.encoders.encoder import build_encoder
from kd_incremental.models.keras_file import build_network, load_model, model_digest, save_model
from kd_incremental.models.network import Network
from kd_incremental.models.weights import is_at_hand, read_pretrained
from kd_incremental.models.weights.pretrained import Pretrained
from kd_incremental.ridge.statistics import STATE_NAME
from kd_incremental.settings.config import Config
from kd_incremental.training import estimate, ridge_step
from kd_incremental.training.active_step import ActiveStep
from kd_incremental.training.advice import advise
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.loop import run_updates
from kd_incremental.training.plan import Plan, PlannedStep, check_trainable, make_plan
from kd_incremental.training.progress import Progress
from kd_incremental.training.students import make_student

log = logging.getLogger(__name__)


def read_start(config: Config) -> Pretrained | None:
    """The pretrained encoder, checked against the backbone before anything is written."""
    if config.pretrained == "none":
        return None
    pretrained = read_pretrained(_source_of_weights(config), config.backbone)
    pretrained.load_into(build_encoder(config.backbone, pretrained.style, config.output_stride))
    return pretrained


def _source_of_weights(config: Config) -> str:
    """Returns what `--pretrained` names; or, for a run that has begun, what that stood for when it began."""
    source = config.pretrained
    folder = RunFolder(config.folder)
    if not folder.config_file.exists() or folder.read_config()["settings"]["pretrained"] != source:
        return source
    is_file = not source.startswith("hf:") and source != "imagenet"
    if on_the_hub := folder.hub_weights():  # The Hub may have a newer revision by now, or the file may have arrived.
        if is_file:
            log.warning("%s began with %s in place of %s, and keeps them.", folder.path, on_the_hub, Path(source).name)
        return on_the_hub
    if is_file and not is_at_hand(source):
        raise InputError(
            f"{folder.path} began with {source}, which is gone, and a run never resumes with other weights. "
            "Put that file back, or choose another --output_dir."
        )
    return source


def _origin_of_encoder(config: Config, pretrained: Pretrained | None) -> str:
    """Returns the name of the weights that the run started from, or that the run of its base did."""
    if pretrained:
        return pretrained.origin
    run_of_base = RunFolder(Path(config.base).parent.parent) if config.base else None
    return (run_of_base.hub_weights() if run_of_base and Path(str(config.base)).parent.match("step_*") else None) or ""


def run(config: Config) -> dict[int, dict[str, Any]]:
    """Trains and scores the steps that are not done yet. Returns every step's metrics, by its number."""
    cluster = connect(config.strategy)
    cluster.check_batch(config.batch_size)
    config = RunFolder(config.folder).resumed(config)
    pretrained = read_start(config)
    plan = make_plan(config)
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
    folder = RunFolder(config.folder)
    numbers = [planned.step.index for planned in plan.steps]

    def activate(place: int, teacher: Network | None = None) -> ActiveStep:
        planned = plan.steps[place]
        previous = folder.model_file(numbers[place - 1]) if place else Path(config.base) if config.base else None
        with training_scope(config, cluster, planned):
            if teacher is None or not _is_plain(config, cluster):  # Otherwise it need not be read back.
                teacher = load_model(previous) if previous else None
            student = make_student(config, plan, planned, teacher, pretrained)
        active = ActiveStep(config, planned, student, teacher, cluster, folder, previous)
        for algorithm in config.algorithms:
            algorithm.check(active)
        ridge_step.check(active)
        return active

    # A refusal of the first step should leave no folder behind.
    active = None if folder.config_file.exists() else activate(0, model)
    del model
    with folder.locked() if cluster.is_chief else contextlib.nullcontext(), tensor_float_32(config.tf32):
        weights = _origin_of_encoder(config, pretrained)
        folder.claim(config, inputs, numbers, images, write=cluster.is_chief, weights=weights)
        results = folder.finished(numbers)
        cluster.require_agreement(len(results))
        _announce(config, cluster, [planned.updates for planned in plan.steps[len(results) :]])
        for place in range(len(results), len(plan.steps)):
            if active is None or place:
                active = activate(place, active.student if active else None)
            results.append(_take_step(active, plan, sum(rest.updates for rest in plan.steps[place + 1 :])))
        if cluster.is_chief:
            shutil.rmtree(folder.features, ignore_errors=True)
    return dict(zip(numbers, results, strict=True))


def _cache_features(active: ActiveStep, folder: str | Path | None) -> None:
    """Not for an encoder that has just been trained, since no other step will have its features."""
    moved = active.updates and (active.teacher is None or active.config.freeze != "encoder")
    active.student.cache_features_in(None if moved or active.config.decoder != "linear" else folder)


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
    """Says where the run trains and how long it will take. `updates` are those of each step that is left."""
    if not updates:
        log.info("Every step in %s is already done.", config.folder)
        return
    log.info("Training on %s in %s, into %s", cluster.description, config.precision, config.folder)
    if not any(updates):
        return
    log.info(estimate.of_run(config, updates))
    if config.preset == "paper" and "GPU" not in cluster.description:
        log.warning(
            "There is no GPU in use, and the paper preset takes seconds for each update. If this machine has one, "
            "install the `gpu` extra (make install EXTRAS=dev,gpu). Otherwise --preset=cpu_coco suits a CPU."
        )


def _take_step(active: ActiveStep, plan: Plan, updates_to_come: int) -> dict[str, Any]:
    """Trains, stores and scores a step. Its checkpoints stay until every file is safe."""
    step = active.step
    folder = active.folder
    cluster = active.cluster
    log.info("Step %d learns %s from %d images.", step.index, ", ".join(step.new) or "more", len(active.planned.train))
    logdir = folder.tensorboard / f"step_{step.index}" if cluster.is_chief else None
    with contextlib.closing(Progress(step.index, active.updates, updates_to_come, logdir)) as progress:
        if active.updates:
            ridge_step.start_head(active)
            run_updates(active, progress)
            if not _is_plain(active.config, cluster):
                # A plain float32 copy, so that the score is that of the stored model on any device.
                trained = active.student
                active.student = build_network(active.student.spec)
                active.student.set_weights(trained.get_weights())
            active.student.trainable = True
        states = {algorithm.name: algorithm.finish_step(active) for algorithm in active.config.algorithms}
        _cache_features(active, active.config.feature_dir)
        states[STATE_NAME] = ridge_step.finish(active)
        if cluster.is_chief:
            for name, arrays in states.items():
                if arrays is not None:
                    SavedState.write(folder.model_file(step.index), name, arrays)
            save_model(active.student, folder.model_file(step.index))
        if len(plan.steps) > 1 and not active.config.feature_dir:
            _cache_features(active, folder.features)
        # This waits for every worker, so none looks for the next teacher before the chief has written it.
        metrics = evaluate(active.student, plan.data, active.planned.val, cluster)
        if cluster.is_chief:
            write_json(folder.metrics_file(step.index), metrics)
            for checkpoint in folder.checkpoints(step.index):
                checkpoint.unlink()
        progress.scores(metrics)
    log.info("Step %d: mIoU %.1f on %d images.", step.index, metrics["miou"] or 0, metrics["eval_images"])
    return metrics
