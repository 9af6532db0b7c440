"""Writes the tables of the recorded runs into the docs. A test checks that they are up to date.

    python experiments/measured/fill_docs.py

A table stands between the lines `<!-- measured: NAME -->` and `<!-- end -->`, where NAME is a key of TABLES.
"""

import re
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

from record import read_runs

from kd_incremental.experiment import design
from kd_incremental.experiment.design import Method
from kd_incremental.experiment.reports import claims, verdict_tables
from kd_incremental.experiment.reports.rendering import markdown_table
from kd_incremental.experiment.reports.results import FinishedRun
from kd_incremental.experiment.schedule import read_published

ROOT = Path(__file__).parents[2]
PAGES = ("README.md", "docs/results.md")
RUNS = read_runs()
_PLACE = re.compile(r"(?<=<!-- measured: )(?P<name>[\w-]+) -->\n.*?(?=<!-- end -->)", re.DOTALL)
_TABLE_1 = (
    *(design.FINE_TUNING, design.EF, design.E2LF, design.CLS, design.CLS_T, design.EF_CLS_T, design.E2LF_CLS_T),
    *(design.ENC, design.DEC, design.EF_DEC, design.SPKD, design.SPKD_AVG),
)


def runs_with(method: Method | None = None, **settings: Any) -> list[FinishedRun]:
    """Returns the runs with those settings, by seed. By default they are `cpu_coco`'s, on the test photos."""
    wanted = {"preset": "cpu_coco", "holdout": False} | settings
    if method is not None:
        wanted["loss"] = [name for name in method.settings["loss"] if name != "none"]
        wanted |= {"freeze": method.settings["freeze"], "only_step_0": False}
    found = [run for run in RUNS if wanted.items() <= run.config["settings"].items()]
    return sorted(found, key=lambda run: run.config["settings"]["seed"])


def last(run: FinishedRun) -> dict[str, Any]:
    return run.metrics[max(run.metrics)]


def base_of(run: FinishedRun) -> FinishedRun:
    return next(other for other in RUNS if other.name == run.config["settings"]["base"])


def table_1() -> str:
    """Returns each recorded method of 19-1, with M_0 and the joint model, beside the paper's Table 1."""
    published, _ = read_published(ROOT / "experiments/published/table_1.csv")
    methods = {method.label: run for method in _TABLE_1 for run in runs_with(method, scenario="19-1")}
    fine_tuning = methods[design.FINE_TUNING.label]
    (joint,) = runs_with(scenario="joint")
    references = {"M_0 (0-19)": base_of(fine_tuning), "M_0 (0-20)": joint}
    names = {"M_0 (0-19)": "M_0, before the step", "M_0 (0-20)": "Joint"}
    gap = last(joint)["miou"] - last(fine_tuning)["miou"]

    lines = [["Method", "mIoU old", "tvmonitor", "mIoU", "Gap won back", "Published tvmonitor", "Published mIoU"]]
    for label, run in (methods | references).items():
        scores = last(run)
        old = statistics.fmean(iou for name, iou in scores["iou"].items() if name != "tvmonitor")
        ours = [old, scores["iou"].get("tvmonitor"), scores["miou"]]
        won_back = (scores["miou"] - last(fine_tuning)["miou"]) / gap
        share = f"{won_back:.0%}" if label in methods and run is not fine_tuning else ""
        theirs = [published[label].get("tvmonitor"), published[label].get("mIoU")]
        lines.append([names.get(label, label), *map(_number, ours), share, *map(_number, theirs)])
    return markdown_table(lines)


def verdicts_table() -> str:
    """Returns the verdict on each of the paper's claims that the recorded runs can test."""
    joint = runs_with(scenario="joint")
    scenarios = {"1": "19-1", "3": "15-5", "7": "15-1"}
    by_table = {number: runs_with(scenario=scenario) + joint for number, scenario in scenarios.items()}
    return verdict_tables.as_markdown(claims.judge(by_table)).removeprefix(f"{claims.RULE}\n\n")


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}"


TABLES: dict[str, Callable[[], str]] = {"table-1": table_1, "verdicts": verdicts_table}


def filled(text: str) -> str:
    """Returns a page with each of its measured tables made anew."""
    return _PLACE.sub(lambda place: f"{place['name']} -->\n{TABLES[place['name']]()}", text)


if __name__ == "__main__":
    for page in PAGES:
        (ROOT / page).write_text(filled((ROOT / page).read_text(encoding="utf-8")), encoding="utf-8")
