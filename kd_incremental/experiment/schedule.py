"""From an experiment's file to its runs, and to the manifest that tells `report` what to show."""

import csv
import difflib
import functools
import re
import runpy
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import FORMAT
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.experiment.design import BASE, FINE_TUNING, JOINT, Method, Setup
from kd_incremental.experiment.first_steps import FirstStep, first_step_of
from kd_incremental.experiment.run_configs import Configs
from kd_incremental.experiment.tables import Cell, Grid, Score, Table
from kd_incremental.settings.config import Config


@dataclass
class Job:
    config: Config
    setup: Setup
    method: Method
    updates: list[int]
    """Those of each step."""
    tables: list[str] = field(default_factory=list)


class Schedule:
    """The distinct runs of some experiments. Each M_0 comes before the runs that start from it.

    `methods` names the rows to run. Another row that the flags rule out, such as dec on DeepLab-v3, is left blank.
    """

    def __init__(self, files: Sequence[Path], configs: Configs, methods: Sequence[str] | None = None) -> None:
        self._configs = configs
        self._methods = methods
        self._runs = functools.cache(configs.of)
        self._steps = functools.cache(configs.steps)
        self._jobs: dict[Path, Job] = {}
        self.manifests = {file.stem: self._read(_found(file)) for file in files}

    def jobs(self) -> list[Job]:
        """Every run, or only those of the chosen methods and the M_0 that they need."""
        jobs = list(self._jobs.values())
        methods = self._methods
        if methods is None:
            own = [job for job in jobs if "preset" in job.method.settings]
            asked = [job for job in own if job.method.settings["preset"] == self._configs.preset]
            bases = {Path(job.config.base).parents[1] for job in asked if job.config.base}
            asked = [job for job in jobs if job in asked or job.config.folder in bases]
            return asked or [job for job in jobs if job not in own]
        known = list(dict.fromkeys(job.method.name for job in jobs))
        for name in methods:
            if name not in known:
                choices = ", ".join(difflib.get_close_matches(name, known) or known)
                raise InputError(f"--methods names {name!r}, which is not in the experiment. Choose from {choices}.")
        chosen = [job for job in jobs if job.method.name in methods]
        bases = {Path(job.config.base).parents[1] for job in chosen if job.config.base}
        return [job for job in jobs if job in chosen or job.config.folder in bases]

    def _read(self, file: Path) -> dict[str, Any]:
        if not file.is_file() or file.suffix != ".py":
            raise InputError(f"{file} is not an experiment. Name a file such as experiments/voc_19_1.py.")
        if re.search(rb"(?m)^\s*(import|from) +(tensorflow|keras)\b", file.read_bytes()):
            start_tensorflow()  # Before the file does, so that it starts quietly and with our settings.
        module = runpy.run_path(str(file))
        if "TABLES" not in module:
            raise InputError(f"{file} defines no TABLES, so it is not an experiment.")
        grids = [(table, self._possible(table.layout(self._steps))) for table in module["TABLES"]]
        tables = [self._table(table, grid, file.parent / "published") for table, grid in grids]
        groups: dict[Setup, dict[Method, None]] = {}
        for score in (score for _, grid in grids for score in _scores(grid)):
            if not isinstance(score.method, FirstStep):
                groups.setdefault(score.setup, {})[score.method] = None
        figures = [self._group(setup, list(methods)) for setup, methods in groups.items()]
        return {"format": FORMAT, "tables": tables, "figures": figures if module.get("FIGURES", True) else []}

    def _possible(self, grid: Grid) -> Grid:
        presets = {score.method.settings.get("preset") for score in _scores(grid)} - {None}

        def can_run(score: Score) -> bool:
            try:
                self._runs(score.setup, score.method)
            except InputError:
                if self._methods is not None and score.method.name not in self._methods:
                    return False
                if self._configs.preset in presets and "preset" not in score.method.settings:
                    return False
                raise
            return True

        return {
            label: {heading: cell if all(map(can_run, cell)) else () for heading, cell in cells.items()}
            for label, cells in grid.items()
        }

    def _folders(self, setup: Setup, method: Method, table: str | None = None) -> list[str]:
        """The runs behind a row, relative to the output folder. Notes them as jobs that feed `table`."""
        if method not in (first_step_of(method), JOINT):
            self._folders(setup, first_step_of(method), table)
        configs = self._runs(setup, method)
        for config in configs:
            if config.folder not in self._jobs:
                self._jobs[config.folder] = Job(config, setup, method, self._configs.updates(config))
            if table and table not in self._jobs[config.folder].tables:
                self._jobs[config.folder].tables.append(table)
        return [f"runs/{config.folder.name}" for config in configs]

    def _table(self, table: Table, grid: Grid, published_dir: Path) -> dict[str, Any]:
        published, notes = read_published(published_dir / f"table_{table.number}.csv")

        def term(score: Score) -> dict[str, Any]:
            runs = self._folders(score.setup, score.method, table.number)
            return {"runs": runs, "step": score.step, "metric": score.metric, "classes": list(score.classes)}

        rows = {
            label: {heading: [term(score) for score in cell] for heading, cell in cells.items()}
            for label, cells in grid.items()
        }
        starts = {
            run: score.setup.imagenet
            for score in _scores(grid)
            for run in self._folders(score.setup, JOINT if score.method == JOINT else first_step_of(score.method))
        }
        return {
            "number": table.number,
            "title": table.title,
            "rows": rows,
            "published": published,
            "preset": table.preset,
            "notes": notes,
            "from_imagenet": starts,
            "whole_runs": self._configs.whole_runs,
            "baseline": next((label for label, cells in grid.items() if _is_fine_tuning(cells)), None),
        }

    def _group(self, setup: Setup, methods: list[Method]) -> dict[str, Any]:
        configs = [config for method in methods for config in self._runs(setup, method)]
        return {
            "title": setup.title,
            "bases": {f"runs/{c.folder.name}": f"runs/{Path(c.base).parents[1].name}" for c in configs if c.base},
            "base": self._folders(setup, first_step_of(methods[0]))[0],
            "joint": self._folders(setup, JOINT)[0] if JOINT in methods else None,
            "methods": {m.label: self._folders(setup, m) for m in methods if m not in (BASE, JOINT)},
        }


def _found(file: Path) -> Path:
    """Finds an experiment that has moved into `extra/` or `tuning/`, so that released commands still work."""
    moved = (file.parent / folder / file.name for folder in ("extra", "tuning"))
    return file if file.exists() else next(filter(Path.is_file, moved), file)


def _is_fine_tuning(row: dict[str, Cell]) -> bool:
    names = {score.method.name for cell in row.values() for score in cell}
    return names == {FINE_TUNING.name} and all(len(cell) < 2 for cell in row.values())


def _scores(grid: Grid) -> list[Score]:
    return [score for cells in grid.values() for cell in cells.values() for score in cell]


def read_published(path: Path) -> tuple[dict[str, dict[str, float]], list[str]]:
    """The printed numbers by row and column, and the file's `#` notes. Both are empty without the file."""
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    numbers = {row["row"]: {key: float(text) for key, text in row.items() if key != "row" and text} for row in rows}
    return numbers, [line.lstrip("# ") for line in lines if line.startswith("#")]
