"""Reading finished runs."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

from kd_incremental.training.folder import RunFolder


class FinishedRun(NamedTuple):
    name: str
    config: dict[str, Any]
    """What its config.json holds."""
    metrics: dict[int, dict[str, Any]]
    """What each step's metrics.json holds."""


class Results:
    """The runs under one folder, each named by its path from there."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.metrics = functools.cache(self._metrics)

    def folder(self, run: str) -> RunFolder:
        return RunFolder(self.root / run)

    def config(self, run: str) -> dict[str, Any] | None:
        folder = self.folder(run)
        return folder.read_config() if folder.config_file.exists() else None

    def _metrics(self, run: str, step: int) -> dict[str, Any] | None:
        folder = self.folder(run)
        return folder.read_metrics(step) if folder.metrics_file(step).exists() else None

    def finished(self, run: str) -> FinishedRun | None:
        """Returns a run's settings and scores, or None while a step is missing."""
        folder = self.folder(run)
        if not folder.is_done():
            return None
        config = folder.read_config()
        return FinishedRun(run, config, {step: folder.read_metrics(step) for step in config["steps"]})

    def history(self, run: str, base: str | None) -> list[tuple[Path, dict[str, Any]]]:
        """The model file and metrics of each step of a finished run, from its base's step 0 on."""
        if not self.folder(run).is_done():
            return []
        steps = [(base, 0)] if base else []
        steps += [(run, step) for step in self.folder(run).read_config()["steps"]]
        return [(self.folder(r).model_file(k), metrics) for r, k in steps if (metrics := self.metrics(r, k))]
