"""Training the runs of some experiments, one after another, and then writing their report."""

import dataclasses
import gc
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import keras

from kd_incremental.core.errors import DivergedError, InputError, listing
from kd_incremental.core.files import read_json, write_json
from kd_incremental.devices.cluster import connect
from kd_incremental.experiment.manifest import MANIFESTS, Manifest, runs_of
from kd_incremental.experiment.reports.page import write_report
from kd_incremental.experiment.schedule import Job
from kd_incremental.methods.own import OwnLoss
from kd_incremental.models.keras_file import feature_names
from kd_incremental.settings.config import Config
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.plan import check_trainable, make_plan
from kd_incremental.training.steps import read_start, run

log = logging.getLogger(__name__)


def run_experiments(jobs: Sequence[Job], manifests: Mapping[str, Manifest], output_dir: Path) -> str:
    """Stores the manifests, trains what is not done yet of each job, and writes the report.

    Returns:
        The experiments' tables as text. It is empty on workers other than the chief.

    Raises:
        DivergedError: At once if an M_0 diverges, since other runs start from it. For any other run, only after the
            remaining runs and the report are done.
    """
    cluster = connect(jobs[0].config.strategy)
    _check_inputs(jobs)
    if cluster.is_chief:
        for name, manifest in manifests.items():
            _replace_manifest(output_dir, name, manifest)
    diverged = []
    for number, job in enumerate(jobs, 1):
        log.info("Run %d of %d: %s on %s", number, len(jobs), job.method.label, job.setup.title)
        try:
            run(job.config)
        except DivergedError as error:
            if job.config.only_step_0:
                raise
            log.error(error)
            diverged.append(f"{job.config.name}: {error}")
        keras.backend.clear_session(free_memory=False)
        gc.collect()
    text = write_report(output_dir, output_dir / "report", show=list(manifests)) if cluster.is_chief else ""
    if diverged:
        raise DivergedError(f"The report is written, and shows these runs as missing:{listing(diverged)}")
    return text


def _replace_manifest(output_dir: Path, name: str, manifest: Manifest) -> None:
    """Stores an experiment's manifest, and warns if the one that it replaces showed finished runs that it does not."""
    path = output_dir / MANIFESTS / f"{name}.json"
    if path.exists():
        earlier = read_json(path, ("tables",))
        dropped = _runs_in(earlier) - _runs_in(manifest)
        finished = [run for run in dropped if RunFolder(output_dir / run).is_done()]
        if finished:
            log.warning(
                "%d finished runs of %s have other settings or seeds, and leave its tables. They stay on disk, and "
                "the earlier command brings them back.",
                len(finished),
                name,
            )
    write_json(path, manifest)


def _runs_in(manifest: Manifest) -> set[str]:
    return {run for table in manifest["tables"] for run in runs_of(table)}


def _check_inputs(jobs: Sequence[Job]) -> None:
    """Checks every weights file, data set and scenario first, so that none fails after days of the others."""
    one_for_each_start = {_starting_weights_key(job.config): job.config for job in jobs}
    for config in one_for_each_start.values():
        read_start(config)
    one_for_each_setup = {job.setup: job.config for job in jobs if job.config.base}
    for config in one_for_each_setup.values():
        from_step_0 = dataclasses.replace(config, base=None)  # The base may not be trained yet.
        check_trainable(make_plan(from_step_0))
    for job in jobs:
        _check_features_of_own_losses(job.config)


def _starting_weights_key(config: Config) -> tuple[object, ...]:
    """Returns a value that runs share if they load the same pretrained weights.

    The flag alone does not tell, because a run that has begun keeps the weights that it began with.
    """
    folder = RunFolder(config.folder)
    has_begun = folder.config_file.exists()
    return config.pretrained, has_begun, folder.hub_weights()


def _check_features_of_own_losses(config: Config) -> None:
    """Raises InputError if a researcher's own loss reads a feature that the run's model does not have."""
    offered = feature_names(config.decoder)
    for algorithm in config.algorithms:
        if not isinstance(algorithm, OwnLoss):
            continue
        missing = set(algorithm.loss.features) - set(offered)
        if missing:
            raise InputError(f"Loss {algorithm.name!r} reads {sorted(missing)}, but the model has {list(offered)}.")
