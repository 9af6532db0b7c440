"""The figures of one scenario's runs, with their captions."""

import itertools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from kd_incremental.core.classes import is_background
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import find_model, read_spec
from kd_incremental.core.scenario import ImageRule
from kd_incremental.data.config import DataConfig
from kd_incremental.data.pipeline.dataset import open_dataset
from kd_incremental.experiment.reports import charts
from kd_incremental.experiment.reports.grids import first_holding, prediction_grid
from kd_incremental.experiment.reports.results import Results

log = logging.getLogger(__name__)

History = list[tuple[Path, dict[str, Any]]]


class Drawn(NamedTuple):
    name: str
    caption: str
    figure: Figure


def draw_group(group: dict[str, Any], results: Results) -> Iterator[Drawn]:
    bases = group.get("bases", {})  # Format 1 has one for all.
    runs = {
        label: done
        for label, seeds in group["methods"].items()
        if (done := [history for run in seeds if (history := results.history(run, bases.get(run, group["base"])))])
    }
    if not runs:
        return
    joint = results.history(group["joint"], None) if group["joint"] else []
    scores = {label: [[metrics for _, metrics in history] for history in seeds] for label, seeds in runs.items()}
    best = max(scores, key=lambda label: np.mean([history[-1]["miou"] or 0 for history in scores[label]]))
    if len(scores[best][0]) > 1:
        steps = charts.miou_over_steps(scores, joint[0][1] if joint else None)
        yield Drawn("steps", "mIoU after each step. Lines are means over the seeds, and bands their range.", steps)
        caption = "Forgetting: each old class's IoU at the end, less its IoU after step 0."
        yield Drawn("forgetting", caption, charts.forgetting(scores))
    caption = f"Confusion matrix of the best method, {best}. Lines mark the last step's classes."
    yield Drawn("confusion", caption, charts.confusion(scores[best][0][-1]))
    try:
        finals = {label: seeds[0][-1][0] for label, seeds in runs.items()}
        finals |= {"Joint": joint[0][0]} if joint else {}
        yield from _pictures(finals, best, runs[best][0], results)
    except InputError as error:  # The tables need neither the data nor the models, which may have moved.
        log.warning("No pictures of predictions for %s: %s", group["title"], error)


def _pictures(finals: dict[str, Path], best: str, history: History, results: Results) -> Iterator[Drawn]:
    classes = read_spec(find_model(finals[best])).classes
    settings = results.folder(str(finals[best].absolute().parents[1])).data_settings()
    images = open_dataset(DataConfig(**settings), [item.name for item in classes]).val
    first = history[0][1]
    last = history[-1][1]
    new = last["classes"][len(first["classes"]) :] or last["new_classes"]
    old = [name for name in _most_forgotten(first, last) if not is_background(name)]
    chosen = first_holding(images, [*new[-3:], *old[: 6 - len(new[-3:])]])
    if len(chosen):
        caption = f"The first image of each of the last classes, then of those that {best} forgets most."
        yield Drawn("predictions", caption, prediction_grid(chosen, classes, finals, upright=False))
    if len(history) > 1:
        (file_before, before), (file_after, after) = min(
            itertools.pairwise(history),
            key=lambda pair: np.nanmin(charts.iou_changes(pair[0][1], pair[1][1]), initial=0),
        )
        worst = _most_forgotten(before, after)[:2]
        known_only = images.select(ImageRule(none_of=tuple(last["classes"][len(before["classes"]) :])))
        chosen = first_holding(known_only, [name for name in worst for _ in range(2)])
        if len(chosen):
            caption = (
                f"{best} before and after learning {', '.join(after['new_classes'])}, on the first images of the "
                f"classes that this step cost most: {' and '.join(worst)}."
            )
            models = {"Before": file_before, "After": file_after}
            yield Drawn("before_after", caption, prediction_grid(chosen, classes, models, upright=True))


def _most_forgotten(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    return [before["classes"][place] for place in np.argsort(charts.iou_changes(before, after), kind="stable")]
