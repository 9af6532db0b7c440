"""Reading experiment files: which runs they need, and the manifest of each (see `manifest`)."""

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
from kd_incremental.experiment.first_steps import FirstStep, first_step_of, is_first_step
from kd_incremental.experiment.manifest import FigureGroup, Manifest, TableEntry, Term
from kd_incremental.experiment.run_configs import Configs
from kd_incremental.experiment.tables import Cell, Grid, Score, Table
from kd_incremental.settings.config import Config

_IMPORTS_TENSORFLOW = re.compile(rb"^\s*(import|from) +(tensorflow|keras)\b", re.MULTILINE)


@dataclass
class Job:
    """One run to train.

    Attributes:
        config: Its settings.
        setup: The first setup that needed it. Others may share the run.
        method: The first method that needed it.
        updates: The number of updates of each step that it trains; see `Configs.updates`.
        tables: The numbers of the tables that need it.
    """

    config: Config
    setup: Setup
    method: Method
    updates: list[int]
    tables: list[str] = field(default_factory=list)


class Schedule:
    """The distinct runs of some experiments. Each M_0 comes before the runs that start from it.

    Args:
        files: The experiments' Python files, which are executed here.
        configs: The maker of each run's config, which holds the user's flags.
        methods: The names of the methods to run (`--methods`), or None for the usual ones. If the flags rule out a
            method that is not named, such as dec on DeepLab-v3, its row is left blank.

    Attributes:
        manifests: Each experiment's manifest, by the name of its file without the suffix.
    """

    def __init__(self, files: Sequence[Path], configs: Configs, methods: Sequence[str] | None = None) -> None:
        self._configs = configs
        self._chosen_methods = methods
        self._configs_of = functools.cache(configs.of)
        self._steps_of = functools.cache(configs.steps)
        self._jobs: dict[Path, Job] = {}  # By run folder. Building the manifests fills it.
        self.manifests = {file.stem: self._read_experiment(_locate(file)) for file in files}

    def jobs(self) -> list[Job]:
        """Returns the runs to train, in order: those of the chosen methods, and the M_0 that each starts from."""
        jobs = list(self._jobs.values())
        if self._chosen_methods is not None:
            _check_method_names(self._chosen_methods, jobs)
            return self._with_bases([job for job in jobs if job.method.name in self._chosen_methods])
        # A method with its own preset runs only if `--preset` names that preset, and then no other method does.
        with_own_preset = [job for job in jobs if "preset" in job.method.settings]
        asked_for = [job for job in with_own_preset if job.method.settings["preset"] == self._configs.preset]
        if asked_for:
            return self._with_bases(asked_for)
        return [job for job in jobs if job not in with_own_preset]

    def _with_bases(self, chosen: list[Job]) -> list[Job]:
        """Returns the chosen jobs and those that train their M_0, in the schedule's order."""
        base_folders = {_run_folder_of(job.config.base) for job in chosen if job.config.base}
        return [job for job in self._jobs.values() if job in chosen or job.config.folder in base_folders]

    def _read_experiment(self, file: Path) -> Manifest:
        """Schedules the runs of an experiment's file, and returns its manifest."""
        module = _execute(file)
        tables: list[Table] = list(module["TABLES"])
        grids = [self._without_impossible_cells(table.layout(self._steps_of)) for table in tables]
        published_dir = file.parent / "published"
        entries = [self._table_entry(table, grid, published_dir) for table, grid in zip(tables, grids, strict=True)]
        figures = [self._figure_group(setup, methods) for setup, methods in _methods_by_setup(grids).items()]
        return {"format": FORMAT, "tables": entries, "figures": figures if module.get("FIGURES", True) else []}

    def _without_impossible_cells(self, grid: Grid) -> Grid:
        """Empties the cells whose runs the flags rule out. Raises InputError if the user asked for such a run."""
        own_presets = {score.method.settings.get("preset") for score in _scores(grid)} - {None}

        def is_asked_for(method: Method) -> bool:
            if self._chosen_methods is not None and method.name not in self._chosen_methods:
                return False
            # If `--preset` is some method's own, it was not meant for the methods without one.
            return self._configs.preset not in own_presets or "preset" in method.settings

        def can_run(score: Score) -> bool:
            try:
                self._configs_of(score.setup, score.method)
            except InputError:
                if is_asked_for(score.method):
                    raise
                return False
            return True

        possible: Grid = {}
        for label, cells in grid.items():
            possible[label] = {heading: cell if all(map(can_run, cell)) else () for heading, cell in cells.items()}
        return possible

    def _add_runs(self, setup: Setup, method: Method, table_number: str | None = None) -> list[str]:
        """Schedules a method's runs after their M_0, if they are not yet, and notes that the table needs them.

        Returns:
            The run of each seed, as a manifest names it.
        """
        if method != JOINT and not is_first_step(method):
            self._add_runs(setup, first_step_of(method), table_number)
        configs = self._configs_of(setup, method)
        for config in configs:
            if config.folder not in self._jobs:
                self._jobs[config.folder] = Job(config, setup, method, self._configs.updates(config))
            job = self._jobs[config.folder]
            if table_number and table_number not in job.tables:
                job.tables.append(table_number)
        return [_run_name(config.folder) for config in configs]

    def _table_entry(self, table: Table, grid: Grid, published_dir: Path) -> TableEntry:
        """Schedules the runs of a table, and returns its part of the manifest."""
        published, notes = read_published(published_dir / f"table_{table.number}.csv")

        def term(score: Score) -> Term:
            runs = self._add_runs(score.setup, score.method, table.number)
            return {"runs": runs, "step": score.step, "metric": score.metric, "classes": list(score.classes)}

        rows = {}
        for label, cells in grid.items():
            rows[label] = {heading: [term(score) for score in cell] for heading, cell in cells.items()}

        from_imagenet = {}
        for score in _scores(grid):
            first_step = JOINT if score.method == JOINT else first_step_of(score.method)
            for run in self._add_runs(score.setup, first_step):
                from_imagenet[run] = score.setup.imagenet

        return {
            "number": table.number,
            "title": table.title,
            "rows": rows,
            "published": published,
            "preset": table.preset,
            "notes": notes,
            "from_imagenet": from_imagenet,
            "whole_runs": self._configs.whole_runs,
            "baseline": next((label for label, cells in grid.items() if _is_fine_tuning(cells)), None),
        }

    def _figure_group(self, setup: Setup, methods: list[Method]) -> FigureGroup:
        """Returns the part of the manifest that names the runs in one setup's figures."""
        bases = {}
        for method in methods:
            for config in self._configs_of(setup, method):
                if config.base:
                    bases[_run_name(config.folder)] = _run_name(_run_folder_of(config.base))
        incremental = [method for method in methods if method not in (BASE, JOINT)]
        return {
            "title": setup.title,
            "bases": bases,
            "base": self._add_runs(setup, first_step_of(methods[0]))[0],
            "joint": self._add_runs(setup, JOINT)[0] if JOINT in methods else None,
            "methods": {method.label: self._add_runs(setup, method) for method in incremental},
        }


def _locate(file: Path) -> Path:
    """Returns `file`, or if it is absent the one of that name in `extra/` or `tuning/` beside it.

    Commands from earlier releases name those experiments without the subfolder.
    """
    if file.exists():
        return file
    candidates = [file.parent / folder / file.name for folder in ("extra", "tuning")]
    return next(filter(Path.is_file, candidates), file)


def _execute(file: Path) -> dict[str, Any]:
    """Executes an experiment's file, and returns its global names. Raises InputError if it is not an experiment."""
    if not file.is_file() or file.suffix != ".py":
        raise InputError(f"{file} is not an experiment. Name a file such as experiments/voc_19_1.py.")
    if _IMPORTS_TENSORFLOW.search(file.read_bytes()):
        start_tensorflow()  # Before the file does, so that it starts quietly and with our settings.
    module = runpy.run_path(str(file))
    if "TABLES" not in module:
        raise InputError(f"{file} defines no TABLES, so it is not an experiment.")
    return module


def _check_method_names(names: Sequence[str], jobs: Sequence[Job]) -> None:
    """Raises InputError if `--methods` names a method that no job has."""
    known = list(dict.fromkeys(job.method.name for job in jobs))
    for name in names:
        if name not in known:
            choices = ", ".join(difflib.get_close_matches(name, known) or known)
            raise InputError(f"--methods names {name!r}, which is not in the experiment. Choose from {choices}.")


def _run_folder_of(model_file: str) -> Path:
    """Returns RUN, given RUN/step_0/model.keras."""
    return Path(model_file).parents[1]


def _run_name(folder: Path) -> str:
    """Returns what a manifest calls a run: its path from the output folder."""
    return f"runs/{folder.name}"


def _scores(grid: Grid) -> list[Score]:
    """Returns every score in a table's cells, row by row."""
    scores: list[Score] = []
    for cells in grid.values():
        for cell in cells.values():
            scores += cell
    return scores


def _methods_by_setup(grids: Sequence[Grid]) -> dict[Setup, list[Method]]:
    """Returns the methods that the tables show for each setup, each once. A method's own M_0 is not among them."""
    found: dict[Setup, list[Method]] = {}
    for grid in grids:
        for score in _scores(grid):
            if isinstance(score.method, FirstStep):
                continue
            methods = found.setdefault(score.setup, [])
            if score.method not in methods:
                methods.append(score.method)
    return found


def _is_fine_tuning(row: dict[str, Cell]) -> bool:
    """Returns whether a row shows only scores of fine-tuning, and no differences."""
    method_names = {score.method.name for cell in row.values() for score in cell}
    has_differences = any(len(cell) > 1 for cell in row.values())
    return method_names == {FINE_TUNING.name} and not has_differences


def read_published(path: Path) -> tuple[dict[str, dict[str, float]], list[str]]:
    """Reads a CSV file of a paper's printed numbers, whose column "row" holds the row labels.

    Returns:
        The numbers by row label and column heading, and the notes on lines that begin with `#`. Both are empty if
        there is no such file.
    """
    if not path.exists():
        return {}, []
    lines = path.read_text(encoding="utf-8").splitlines()
    notes = [line.lstrip("# ") for line in lines if line.startswith("#")]
    numbers = {}
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        label = row.pop("row")
        numbers[label] = {heading: float(text) for heading, text in row.items() if text}
    return numbers, notes
