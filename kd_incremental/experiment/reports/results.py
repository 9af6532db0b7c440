"""Reading the settings and scores that runs have stored."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from kd_incremental.training.folder import RunFolder


class FinishedRun(NamedTuple):
    """What a run has stored once all its steps are done."""

    name: str
    config: dict[str, Any]
    """What its config.json holds."""
    metrics: dict[int, dict[str, Any]]
    """What each step's metrics.json holds, by the step's number."""


class FinishedStep(NamedTuple):
    """What one step has stored."""

    model_file: Path
    metrics: dict[str, Any]


class Results:
    """Reads the runs under the folder `root`, each named by its path from there."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.metrics = functools.cache(self._metrics)  # Every cell of a row reads the same file.

    def folder(self, run: str) -> RunFolder:
        return RunFolder(self.root / run)

    def config(self, run: str) -> dict[str, Any] | None:
        """Returns what a run's config.json holds, or None if the run has not begun."""
        folder = self.folder(run)
        return folder.read_config() if folder.config_file.exists() else None

    def configs(self, runs: Iterable[str]) -> dict[str, dict[str, Any]]:
        """Returns, by run, the config.json of each of `runs` that has begun."""
        configs = {run: self.config(run) for run in runs}
        return {run: config for run, config in configs.items() if config}

    def _metrics(self, run: str, step: int) -> dict[str, Any] | None:
        """Returns what a step's metrics.json holds, or None if the step is not done."""
        folder = self.folder(run)
        return folder.read_metrics(step) if folder.metrics_file(step).exists() else None

    def finished(self, run: str) -> FinishedRun | None:
        """Returns a run's settings and scores, or None while a step is missing."""
        folder = self.folder(run)
        if not folder.is_done():
            return None
        config = folder.read_config()
        return FinishedRun(run, config, {step: folder.read_metrics(step) for step in config["steps"]})

    def history(self, run: str, base: str | None) -> list[FinishedStep]:
        """Returns step 0 of the run `base`, if given, and then each step of `run`. Empty if `run` is not finished."""
        if not self.folder(run).is_done():
            return []
        steps = [(base, 0)] if base else []
        steps += [(run, step) for step in self.folder(run).read_config()["steps"]]
        history = []
        for owner, step in steps:
            metrics = self.metrics(owner, step)
            if metrics:
                history.append(FinishedStep(self.folder(owner).model_file(step), metrics))
        return history
