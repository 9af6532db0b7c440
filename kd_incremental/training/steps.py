"""Training a run: every step of one method on one scenario."""

import contextlib
import functools
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kd_incremental.core.arrays import Arrays, SavedState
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


def run(config: Config) -> dict[int, dict[str, Any]]:
    """Trains and scores the steps that are not done yet. Returns every step's metrics, by its number.

    Raises:
        InputError: If the settings cannot work, or are not those of the run that is in the folder.
        DivergedError: If a loss or a weight is no longer finite.
        StoppedError: After SIGINT or SIGTERM. Calling this again resumes.
    """
    cluster = connect(config.strategy)
    cluster.check_batch(config.batch_size)
    folder = RunFolder(config.folder)
    config = folder.resumed(config)
    pretrained = read_start(config)
    plan = _checked_plan(config)
    base = load_model(config.base) if config.base else None
    inputs = _input_digests(plan, pretrained, base)
    activate = functools.partial(_activate, config, cluster, plan, pretrained)

    # A new run builds its first step before it writes anything, so that a refusal leaves no folder behind.
    active = None if folder.config_file.exists() else activate(0, base)
    del base  # So that its memory is freed along with the first step's.
    lock = folder.locked() if cluster.is_chief else contextlib.nullcontext()
    with lock, tensor_float_32(config.tf32):
        results = _open_folder(config, cluster, plan, pretrained, inputs)
        updates = [planned.updates for planned in plan.steps]
        _announce(config, cluster, updates[len(results) :])
        for position in range(len(results), len(plan.steps)):
            if active is None:  # The run resumes here.
                active = activate(position, None)
            elif position > 0:
                active = activate(position, active.student)
            results.append(_take_step(active, plan, updates_to_come=sum(updates[position + 1 :])))
        if cluster.is_chief:
            shutil.rmtree(folder.features, ignore_errors=True)
    return {planned.step.index: metrics for planned, metrics in zip(plan.steps, results, strict=True)}


def read_start(config: Config) -> Pretrained | None:
    """Returns the encoder's pretrained weights, or None. Raises InputError if they do not fit the backbone."""
    if config.pretrained == "none":
        return None
    pretrained = read_pretrained(_source_of_weights(config), config.backbone)
    trial_encoder = build_encoder(config.backbone, pretrained.style, config.output_stride)
    pretrained.load_into(trial_encoder)
    return pretrained


def _source_of_weights(config: Config) -> str:
    """Returns what `--pretrained` names; or, for a run that has begun, what that stood for when it began."""
    source = config.pretrained
    folder = RunFolder(config.folder)
    if not folder.config_file.exists() or folder.read_config()["settings"]["pretrained"] != source:
        return source
    is_file = not source.startswith("hf:") and source != "imagenet"
    on_the_hub = folder.hub_weights()
    if on_the_hub:  # The Hub may have a newer revision by now, or the file may have arrived.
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
    """Returns the name of the run's pretrained weights, or of those on the Hub that its base began with, or ""."""
    if pretrained:
        return pretrained.origin
    if not config.base:
        return ""
    step_folder = Path(config.base).parent
    if not step_folder.match("step_*"):  # The base is not in a run's folder.
        return ""
    return RunFolder(step_folder.parent).hub_weights() or ""


def _checked_plan(config: Config) -> Plan:
    """Returns the run's plan, after refusing a step that cannot be trained and warning of unsuitable augmentation."""
    plan = make_plan(config)
    check_trainable(plan)
    for planned in plan.steps:
        advise(config, planned)
    return plan


def _input_digests(plan: Plan, pretrained: Pretrained | None, base: Network | None) -> dict[str, str]:
    """Returns a digest of each thing that the run reads. A run resumes only if these are the same."""
    classes_and_images = [(planned.step.seen, list(planned.train.ids), list(planned.val.ids)) for planned in plan.steps]
    digests = {"data_dir": plan.data.digest, "plan": short_digest(classes_and_images)}
    if pretrained:
        digests["pretrained"] = pretrained.digest
    if base:
        digests["base"] = model_digest(base)
    return digests


def _open_folder(
    config: Config, cluster: Cluster, plan: Plan, pretrained: Pretrained | None, inputs: dict[str, str]
) -> list[dict[str, Any]]:
    """Records a new run in its folder, or checks the run that is there. Returns the metrics of its finished steps."""
    folder = RunFolder(config.folder)
    numbers = [planned.step.index for planned in plan.steps]
    images = {"train": len(plan.data.train), "val": len(plan.data.val)}
    weights = _origin_of_encoder(config, pretrained)
    folder.claim(config, inputs, numbers, images, write=cluster.is_chief, weights=weights)
    finished = folder.finished(numbers)
    cluster.require_agreement(len(finished))
    return finished


def _activate(
    config: Config, cluster: Cluster, plan: Plan, pretrained: Pretrained | None, position: int, teacher: Network | None
) -> ActiveStep:
    """Builds the teacher and the student of `plan.steps[position]`, and lets each method refuse the step.

    `teacher` is the previous model if that is in memory, which may save reading it from its file.
    """
    folder = RunFolder(config.folder)
    planned = plan.steps[position]
    teacher_file: Path | None
    if position > 0:
        teacher_file = folder.model_file(plan.steps[position - 1].step.index)
    else:
        teacher_file = Path(config.base) if config.base else None
    with training_scope(config, cluster, planned):
        # The model in memory is float32 on one device. Any other kind has to be built anew, inside this scope.
        if teacher is None or not _is_float32_on_one_device(config, cluster):
            teacher = load_model(teacher_file) if teacher_file else None
        student = make_student(config, plan, planned, teacher, pretrained)
    active = ActiveStep(config, planned, student, teacher, cluster, folder, teacher_file)
    for algorithm in config.algorithms:
        algorithm.check(active)
    ridge_step.check(active)
    return active


def _cache_features(active: ActiveStep, folder: str | Path | None) -> None:
    """Lets the student keep its encoder's features in `folder`, for other steps to reuse.

    It keeps none if this step has trained a layer before the last, since no other step will have the same features.
    """
    encoder_was_trained = active.updates and (active.teacher is None or active.config.freeze != "encoder")
    is_reusable = active.config.decoder != "v3" and not encoder_was_trained
    active.student.cache_features_in(folder if is_reusable else None)


def _is_float32_on_one_device(config: Config, cluster: Cluster) -> bool:
    return cluster.replicas == 1 and cluster.workers == 1 and config.precision == "float32"


@contextlib.contextmanager
def training_scope(config: Config, cluster: Cluster, planned: PlannedStep) -> Iterator[None]:
    """Puts the models that are built inside on every device, at the run's precision, if the step takes updates."""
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
    """Trains, stores and scores a step, and returns its metrics. Its checkpoints stay until every file is written.

    `updates_to_come` are those of the steps after it, for the estimate of the time left.
    """
    step = active.step
    folder = active.folder
    cluster = active.cluster
    log.info("Step %d learns %s from %d images.", step.index, ", ".join(step.new) or "more", len(active.planned.train))
    logdir = folder.tensorboard / f"step_{step.index}" if cluster.is_chief else None
    with contextlib.closing(Progress(step.index, active.updates, updates_to_come, logdir)) as progress:
        if active.updates:
            ridge_step.start_head(active)
            run_updates(active, progress)
            if not _is_float32_on_one_device(active.config, cluster):
                active.student = _float32_copy(active.student)  # So that the score is that of the stored model.
            active.student.trainable = True
        states = {algorithm.name: algorithm.finish_step(active) for algorithm in active.config.algorithms}
        _cache_features(active, active.config.feature_dir)
        states[STATE_NAME] = ridge_step.fit_or_keep_statistics(active)
        if cluster.is_chief:
            _save(active.student, states, folder.model_file(step.index))
        # A DeepLab's features can take tens of gigabytes, so only `--feature_dir` keeps those.
        if len(plan.steps) > 1 and not active.config.feature_dir and active.config.decoder == "linear":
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


def _float32_copy(model: Network) -> Network:
    """Returns a copy of a model in float32 on one device, as `load_model` would build it."""
    copy = build_network(model.spec)
    copy.set_weights(model.get_weights())
    return copy


def _save(model: Network, states: dict[str, Arrays | None], model_file: Path) -> None:
    """Stores a step's model, and beside it the arrays that each method keeps for the next step."""
    for name, arrays in states.items():
        if arrays is not None:
            SavedState.write(model_file, name, arrays)
    save_model(model, model_file)
