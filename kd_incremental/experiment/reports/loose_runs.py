"""A manifest for runs that `train` wrote, which belong to no experiment."""

from typing import Any

from kd_incremental.core.console import MEANS
from kd_incremental.core.files import short_digest
from kd_incremental.experiment.reports.results import Results

_SCORING = ("holdout", "eval_images", "eval_background", "eval_later", "eval_crop")
_SAME_TASK = ("dataset", "scenario", "order", "protocol", *_SCORING, "only_step_0")


def manifest_of_loose_runs(results: Results) -> dict[str, Any]:
    """A table and a set of figures for each data set and scenario, with a row for each run."""
    groups: dict[str, dict[str, dict[str, Any]]] = {}
    for file in sorted([*results.root.glob("config.json"), *results.root.glob("*/config.json")]):
        run = str(file.parent.relative_to(results.root))
        is_run = any(file.parent.glob("step_*"))  # Folders of weights have a config.json too.
        if is_run and (config := results.config(run)):
            task = [config["inputs"]["data_dir"], config["inputs"].get("base")]
            groups.setdefault(short_digest(task + [config["settings"][key] for key in _SAME_TASK]), {})[run] = config
    tables = []
    figures = []
    for number, runs in enumerate(groups.values(), 1):
        config = next(iter(runs.values()))
        title = f"{config['settings']['dataset']} {config['settings']['scenario'] or 'with added classes'}"
        labels = {run: (results.root / run).resolve().name for run in runs}
        step = config["steps"][-1]
        classes: list[str] = next((metrics["classes"] for run in runs if (metrics := results.metrics(run, step))), [])
        columns = {name: ("iou", [name]) for name in classes} | {
            label: (key, list[str]()) for key, label in MEANS.items()
        }
        rows = {
            label: {
                heading: [{"runs": [run], "step": step, "metric": metric, "classes": names}]
                for heading, (metric, names) in columns.items()
            }
            for run, label in labels.items()
        }
        table = {"number": f"runs_{number}", "title": f"Per-class IoU on {title}", "rows": rows}
        tables.append({**table, "published": {}, "notes": []})
        methods = {_short(label, runs[run]["settings"]["dataset"]): [run] for run, label in labels.items()}
        figures.append({"title": f"{title}, runs {number}", "base": None, "joint": None, "methods": methods})
    return {"tables": tables, "figures": figures}


def _short(label: str, dataset: str) -> str:
    """A default folder name, wrapped so that it fits above a picture."""
    return label.removeprefix(f"{dataset}-").replace("-freeze", "\nfreeze").replace("-seed", "\nseed")
