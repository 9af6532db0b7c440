"""Keeps the settings and scores of finished runs as small files in `runs/`, from which the docs' tables are made.

    python experiments/measured/record.py OUTPUT_DIR
    python experiments/measured/fill_docs.py

OUTPUT_DIR is the one that `make` or `reproduce` wrote to.
"""

import json
import sys
from pathlib import Path
from typing import Any

from kd_incremental.experiment.reports.results import FinishedRun, Results
from kd_incremental.settings.config import DEFAULTS, INCIDENTAL

RUNS = Path(__file__).parent / "runs"
_MEANS = ("miou", "miou_old", "miou_new", "mpa", "mca")
_USUAL = json.loads(json.dumps(DEFAULTS))  # With lists for tuples, as a stored config has them.


def text_of(run: FinishedRun) -> str:
    """Returns a run's file: a line for each part of its config, and one for each step. It holds no path."""
    settings = run.config["settings"]
    kept = {name: value for name, value in settings.items() if name not in (*INCIDENTAL, "data_dir")}
    kept = {name: value for name, value in kept.items() if name not in _USUAL or value != _USUAL[name]}
    if settings["base"]:
        kept["base"] = Path(settings["base"]).parents[1].name
    parts = {"settings": kept} | {name: run.config[name] for name in ("inputs", "images", "versions")}
    parts |= {f"step_{step}": _scores(metrics) for step, metrics in run.metrics.items()}
    return "{\n" + ",\n".join(f" {json.dumps(name)}: {json.dumps(part)}" for name, part in parts.items()) + "\n}\n"


def read_runs() -> list[FinishedRun]:
    """Returns all the recorded runs. The `base` in their settings is the name of another."""
    runs = []
    for file in sorted(RUNS.glob("*.json")):
        parts = json.loads(file.read_text(encoding="utf-8"))
        steps = {int(name.removeprefix("step_")): part for name, part in parts.items() if name.startswith("step_")}
        runs.append(FinishedRun(file.stem, parts | {"settings": _USUAL | parts["settings"]}, steps))
    return runs


def _scores(metrics: dict[str, Any]) -> dict[str, Any]:
    def rounded(scores: dict[str, float | None]) -> dict[str, float | None]:
        return {name: score and round(score, 3) for name, score in scores.items()}

    counts = {name: metrics[name] for name in ("train_images", "eval_images", "updates")}
    by_class = {name: rounded(metrics[name]) for name in ("iou", "accuracy")}
    return counts | rounded({name: metrics[name] for name in _MEANS}) | by_class


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    results = Results(Path(sys.argv[1], "runs"))
    RUNS.mkdir(exist_ok=True)
    for folder in sorted(results.root.iterdir()):
        if finished := results.finished(folder.name):
            (RUNS / f"{folder.name}.json").write_text(text_of(finished), encoding="utf-8")
            print(folder.name)
