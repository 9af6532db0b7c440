"""The runs of some experiments, one after another, and then their report."""

import dataclasses
import gc
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import keras

from kd_incremental.core.errors import DivergedError, InputError, listing
from kd_incremental.core.files import read_json, write_json
from kd_incremental.devices.cluster import connect
from kd_incremental.experiment.reports.filling import runs_of
from kd_incremental.experiment.reports.page import MANIFESTS, write_report
from kd_incremental.experiment.schedule import Job
from kd_incremental.methods.own import OwnLoss
from kd_incremental.models.keras_file import feature_names
from kd_incremental.settings.config import Config
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.plan import check_trainable, make_plan
from kd_incremental.training.steps import read_start, run

log = logging.getLogger(__name__)


def run_experiments(jobs: Sequence[Job], manifests: Mapping[str, Any], output_dir: Path) -> str:
    """Returns the experiments' tables as text. A run that diverges does not hold up the others."""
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


def _replace_manifest(output_dir: Path, name: str, manifest: dict[str, Any]) -> None:
    path = output_dir / MANIFESTS / f"{name}.json"
    earlier = read_json(path, ("tables",))["tables"] if path.exists() else []
    before, now = ({run for table in tables for run in runs_of(table)} for tables in (earlier, manifest["tables"]))
    if dropped := [run for run in before - now if RunFolder(output_dir / run).is_done()]:
        log.warning(
            "%d finished runs of %s have other settings or seeds, and leave its tables. They stay on disk, and "
            "the earlier command brings them back.",
            len(dropped),
            name,
        )
    write_json(path, manifest)


def _check_inputs(jobs: Sequence[Job]) -> None:
    """Checks every weights file, data set and scenario first, so that none fails after days of the others."""
    for config in {_start_of(job.config): job.config for job in jobs}.values():
        read_start(config)
    for config in {job.setup: job.config for job in jobs if job.config.base}.values():
        check_trainable(make_plan(dataclasses.replace(config, base=None)))
    for job in jobs:
        _check_features_of_own_losses(job.config)


def _start_of(config: Config) -> tuple[object, ...]:
    """Runs with the same value start from the same weights. One that has begun keeps those that it began with."""
    folder = RunFolder(config.folder)
    return config.pretrained, folder.config_file.exists(), folder.hub_weights()


def _check_features_of_own_losses(config: Config) -> None:
    offered = feature_names(config.decoder)
    for algorithm in config.algorithms:
        if isinstance(algorithm, OwnLoss) and (missing := set(algorithm.loss.features) - set(offered)):
            raise InputError(f"Loss {algorithm.name!r} reads {sorted(missing)}, but the model has {list(offered)}.")
