"""Writes the tables of the recorded runs into the docs. A test checks that they are up to date.

    python experiments/measured/fill_docs.py

A table stands between the lines `<!-- measured: NAME -->` and `<!-- end -->`, where NAME is a key of TABLES.
The tables of scores show seed 0. The verdicts take every seed that is recorded.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from record import read_runs

from kd_incremental.core.metrics import mean
from kd_incremental.experiment import design
from kd_incremental.experiment.design import Method
from kd_incremental.experiment.reports import claims, verdict_tables
from kd_incremental.experiment.reports.rendering import markdown_table
from kd_incremental.experiment.reports.results import FinishedRun
from kd_incremental.experiment.schedule import read_published
from kd_incremental.settings.completion import make_config

ROOT = Path(__file__).parents[2]
PAGES = ("README.md", "docs/results.md")
RUNS = read_runs()
_PLACE = re.compile(r"(?<=<!-- measured: )(?P<name>[\w-]+) -->\n.*?(?=<!-- end -->)", re.DOTALL)
_METHODS = (
    *(design.FINE_TUNING, design.EF, design.E2LF, design.CLS, design.CLS_T, design.EF_CLS_T, design.E2LF_CLS_T),
    *(design.ENC, design.DEC, design.EF_DEC, design.SPKD, design.SPKD_AVG),
)
_TABLE_OF_SCENARIO = {"19-1": "1", "15-5": "3", "15-1": "7"}
_BASE = "M_0, before the steps"
_JOINT = "Joint"


def runs_with(method: Method | None = None, **settings: Any) -> list[FinishedRun]:
    """Returns the runs with those settings. By default they are `cpu_coco`'s, on the test photos."""
    wanted = {"preset": "cpu_coco", "holdout": False} | settings
    if method is not None:
        wanted["loss"] = [name for name in method.settings["loss"] if name != "none"]
        wanted |= {"freeze": method.settings["freeze"], "only_step_0": False}
    return [run for run in RUNS if wanted.items() <= run.config["settings"].items()]


def shared_rate(scenario: str) -> float:
    """Returns the rate that `cpu_coco` gives every method in a scenario's later steps."""
    return make_config(preset="cpu_coco", dataset="voc", scenario=scenario).incremental_lr


def last(run: FinishedRun) -> dict[str, Any]:
    return run.metrics[max(run.metrics)]


def base_of(run: FinishedRun) -> FinishedRun:
    return next(other for other in RUNS if other.name == run.config["settings"]["base"])


def rows_of(scenario: str) -> dict[str, FinishedRun]:
    """Returns a scenario's runs by label: its methods, fine-tuning at any other rate, M_0 and the joint model."""
    shared = shared_rate(scenario)
    rows = {}
    for method in _METHODS:
        for run in runs_with(method, scenario=scenario, seed=0, incremental_lr=shared):
            assert method.label not in rows, f"{run.name} is a second run of {method.label}. Delete the older file."
            rows[method.label] = run
    for run in runs_with(design.FINE_TUNING, scenario=scenario, seed=0):
        rate = run.config["settings"]["incremental_lr"]
        if rate != shared:
            rows[f"Fine-tuning at {rate / shared:g} of the rate"] = run
    (joint,) = runs_with(scenario="joint", seed=0)
    return rows | {_BASE: base_of(rows[design.FINE_TUNING.label]), _JOINT: joint}


def table_of(scenario: str, new: str) -> str:
    """Returns a scenario's scores after its last step, beside the paper's.

    Args:
        scenario: A key of `_TABLE_OF_SCENARIO`.
        new: The heading of the new classes' IoU, here and in the paper's table.
    """
    rows = rows_of(scenario)
    published, _ = read_published(ROOT / f"experiments/published/table_{_TABLE_OF_SCENARIO[scenario]}.csv")
    published[_BASE] = published[f"M_0 (0-{scenario.split('-')[0]})"]
    published[_JOINT] = published["M_0 (0-20)"]
    old_classes = last(rows[_BASE])["iou"]
    fine_tuned = last(rows[design.FINE_TUNING.label])["miou"]
    gap = last(rows[_JOINT])["miou"] - fine_tuned

    lines = [["Method", "mIoU old", new, "mIoU", "Gap won back", f"Published {new}", "Published mIoU"]]
    for label, run in rows.items():
        scores = last(run)
        of_old = mean(iou for name, iou in scores["iou"].items() if name in old_classes)
        of_new = mean(iou for name, iou in scores["iou"].items() if name not in old_classes)
        is_reference = label in (design.FINE_TUNING.label, _BASE, _JOINT)
        won_back = "" if is_reference else f"{round(100 * (scores['miou'] - fine_tuned) / gap)}%"
        theirs = [published.get(label, {}).get(heading) for heading in (new, "mIoU")]
        lines.append([label, *map(_number, [of_old, of_new, scores["miou"]]), won_back, *map(_number, theirs)])
    return markdown_table(lines)


def verdicts_table() -> str:
    """Returns the verdict on each of the paper's claims that the recorded runs can test."""
    joint = runs_with(scenario="joint")
    by_table = {
        number: runs_with(scenario=scenario, incremental_lr=shared_rate(scenario)) + joint
        for scenario, number in _TABLE_OF_SCENARIO.items()
    }
    return verdict_tables.as_markdown(claims.judge(by_table)).removeprefix(f"{claims.RULE}\n\n")


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}"


TABLES: dict[str, Callable[[], str]] = {
    "table-1": lambda: table_of("19-1", new="tvmonitor"),
    "table-3": lambda: table_of("15-5", new="mIoU new"),
    "table-7": lambda: table_of("15-1", new="mIoU new"),
    "verdicts": verdicts_table,
}


def filled(text: str) -> str:
    """Returns a page with each of its measured tables made anew."""
    return _PLACE.sub(lambda place: f"{place['name']} -->\n{TABLES[place['name']]()}", text)


if __name__ == "__main__":
    for page in PAGES:
        (ROOT / page).write_text(filled((ROOT / page).read_text(encoding="utf-8")), encoding="utf-8")
