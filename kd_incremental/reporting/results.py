"""Reading finished runs."""

import functools
from pathlib import Path
from typing import Any

from kd_incremental.training.folder import RunFolder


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

    def history(self, run: str, base: str | None) -> list[tuple[Path, dict[str, Any]]]:
        """The model file and metrics of each step of a finished run, from its base's step 0 on."""
        if not self.folder(run).is_done():
            return []
        steps = [(base, 0)] if base else []
        steps += [(run, step) for step in self.folder(run).read_config()["steps"]]
        return [(self.folder(r).model_file(k), metrics) for r, k in steps if (metrics := self.metrics(r, k))]
