"""A manifest for the runs that `train` wrote, which belong to no experiment."""

from typing import Any

from kd_incremental.core.console import MEANS
from kd_incremental.core.files import short_digest
from kd_incremental.experiment.manifest import FigureGroup, Manifest, TableEntry
from kd_incremental.experiment.reports.results import Results

_SCORING = ("holdout", "eval_images", "eval_background", "eval_later", "eval_crop", "eval_limit")
_SAME_TASK = ("dataset", "scenario", "order", "protocol", *_SCORING, "only_step_0")

_ConfigsByRun = dict[str, dict[str, Any]]


def manifest_of_loose_runs(results: Results) -> Manifest:
    """Returns a manifest with a table and a figure group for each task, and in those a row for each run."""
    tables = []
    figures = []
    for number, runs in enumerate(_runs_by_task(results), 1):
        config = next(iter(runs.values()))
        dataset = config["settings"]["dataset"]
        scenario = config["settings"]["scenario"] or "with added classes"
        title = f"{dataset} {scenario}"
        labels = {run: (results.root / run).resolve().name for run in runs}
        last_step = config["steps"][-1]
        tables.append(_table(f"runs_{number}", f"Per-class IoU on {title}", labels, last_step, results))
        figures.append(_figure_group(f"{title}, runs {number}", labels, dataset))
    return {"tables": tables, "figures": figures}


def _runs_by_task(results: Results) -> list[_ConfigsByRun]:
    """Finds the runs in the root folder or directly below it, and groups those whose scores can be compared."""
    groups: dict[str, _ConfigsByRun] = {}
    for file in sorted([*results.root.glob("config.json"), *results.root.glob("*/config.json")]):
        if not any(file.parent.glob("step_*")):  # Folders of weights have a config.json too.
            continue
        run = str(file.parent.relative_to(results.root))
        config = results.config(run)
        if config:
            inputs = [config["inputs"]["data_dir"], config["inputs"].get("base")]
            settings = [config["settings"][name] for name in _SAME_TASK]
            task = short_digest(inputs + settings)
            groups.setdefault(task, {})[run] = config
    return list(groups.values())


def _table(number: str, title: str, labels: dict[str, str], step: int, results: Results) -> TableEntry:
    """Returns a table of each class's IoU and the means after `step`. `labels` gives each run's row label."""
    finished = filter(None, (results.metrics(run, step) for run in labels))
    classes: list[str] = next((metrics["classes"] for metrics in finished), [])
    columns: dict[str, dict[str, Any]] = {name: {"metric": "iou", "classes": [name]} for name in classes}
    columns |= {heading: {"metric": metric, "classes": []} for metric, heading in MEANS.items()}
    rows = {}
    for run, label in labels.items():
        rows[label] = {heading: [{"runs": [run], "step": step, **score}] for heading, score in columns.items()}
    return {"number": number, "title": title, "rows": rows, "published": {}, "notes": []}


def _figure_group(title: str, labels: dict[str, str], dataset: str) -> FigureGroup:
    """Returns a figure group in which each run counts as a method with one seed."""
    methods = {_short_label(label, dataset): [run] for run, label in labels.items()}
    return {"title": title, "base": None, "joint": None, "methods": methods}


def _short_label(label: str, dataset: str) -> str:
    """Returns a run's default folder name without the data set, and wrapped so that it fits above a picture."""
    return label.removeprefix(f"{dataset}-").replace("-freeze", "\nfreeze").replace("-seed", "\nseed")
