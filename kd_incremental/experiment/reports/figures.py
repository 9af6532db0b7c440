"""Choosing the figures of one setup's runs, and their captions. `charts` and `grids` draw them."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from kd_incremental.core.classes import Class, names_of, objects
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import find_model, read_spec
from kd_incremental.core.scenario import ImageRule
from kd_incremental.data.config import DataConfig
from kd_incremental.data.pipeline.dataset import Split, open_dataset
from kd_incremental.experiment.manifest import FigureGroup
from kd_incremental.experiment.reports import charts
from kd_incremental.experiment.reports.grids import first_holding, prediction_grid
from kd_incremental.experiment.reports.results import FinishedStep, Results

log = logging.getLogger(__name__)

History = list[FinishedStep]
"""The steps of one finished run, from step 0 on."""

_PICTURED_IMAGES = 6
_PICTURED_NEW_CLASSES = 3


class Drawn(NamedTuple):
    """A figure, with its caption and the name that ends its file's."""

    name: str
    caption: str
    figure: Figure


def draw_group(group: FigureGroup, results: Results) -> Iterator[Drawn]:
    """Yields the figures of a manifest's figure group, from those of its runs that are finished.

    A figure of a single run shows the first seed of the method with the highest final mIoU.
    """
    histories = _finished_histories(group, results)
    if not histories:
        return
    joint_steps = results.history(group["joint"], None) if group["joint"] else []
    joint = joint_steps[0] if joint_steps else None
    best = max(histories, key=lambda label: _final_miou(histories[label]))
    yield from _charts(histories, best, joint)
    try:
        yield from _pictures(histories, best, joint, results)
    except InputError as error:  # The tables need neither the data nor the models, which may have moved.
        log.warning("No pictures of predictions for %s: %s", group["title"], error)


def _finished_histories(group: FigureGroup, results: Results) -> dict[str, list[History]]:
    """Returns by method's label the history of each seed that is finished. A method without any is left out."""
    bases = group.get("bases", {})
    histories: dict[str, list[History]] = {}
    for label, runs in group["methods"].items():
        for run in runs:
            history = results.history(run, base=bases.get(run, group["base"]))
            if history:
                histories.setdefault(label, []).append(history)
    return histories


def _final_miou(seeds: Sequence[History]) -> float:
    """Returns the mean over the seeds of the last step's mIoU."""
    return float(np.mean([history[-1].metrics["miou"] or 0 for history in seeds]))


def _charts(histories: dict[str, list[History]], best: str, joint: FinishedStep | None) -> Iterator[Drawn]:
    """Yields the figures that need only the metrics."""
    metrics = {}
    for label, seeds in histories.items():
        metrics[label] = [[step.metrics for step in history] for history in seeds]
    best_history = histories[best][0]
    if len(best_history) > 1:
        caption = "mIoU after each step. Lines are means over the seeds, and bands their range."
        yield Drawn("steps", caption, charts.miou_over_steps(metrics, joint.metrics if joint else None))
        caption = "Forgetting: each old class's IoU at the end, less its IoU after step 0."
        yield Drawn("forgetting", caption, charts.forgetting(metrics))
    caption = f"Confusion matrix of the best method, {best}. Lines mark the last step's classes."
    yield Drawn("confusion", caption, charts.confusion(best_history[-1].metrics))


def _pictures(
    histories: dict[str, list[History]], best: str, joint: FinishedStep | None, results: Results
) -> Iterator[Drawn]:
    """Yields the figures that show predictions. Raises InputError if the models or the data cannot be read."""
    first_seeds = {label: seeds[0] for label, seeds in histories.items()}
    final_models = {label: history[-1].model_file for label, history in first_seeds.items()}
    if joint:
        final_models["Joint"] = joint.model_file
    best_model = final_models[best]
    classes = read_spec(find_model(best_model)).classes
    best_run = results.folder(str(best_model.absolute().parents[1]))
    images = open_dataset(DataConfig(**best_run.data_settings()), names_of(classes)).val

    history = first_seeds[best]
    chosen = first_holding(images, _newest_and_most_forgotten(history))
    if len(chosen):
        caption = f"The first image of each of the last classes, then of those that {best} forgets most."
        yield Drawn("predictions", caption, prediction_grid(chosen, classes, final_models, models_as_rows=False))
    if len(history) > 1:
        yield from _around_worst_step(best, history, images, classes)


def _newest_and_most_forgotten(history: History) -> list[str]:
    """Returns the classes to picture: those that a run learned last, and then the old objects that lost most IoU."""
    first = history[0].metrics
    last = history[-1].metrics
    added = last["classes"][len(first["classes"]) :] or last["new_classes"]
    newest = added[-_PICTURED_NEW_CLASSES:]
    forgotten = objects(_most_forgotten(first, last))
    return [*newest, *forgotten][:_PICTURED_IMAGES]


def _around_worst_step(label: str, history: History, images: Split, classes: Sequence[Class]) -> Iterator[Drawn]:
    """Yields the predictions before and after the step in which a class lost most IoU, if any image can show them."""
    before, after = min(itertools.pairwise(history), key=lambda steps: _worst_iou_change(*steps))
    hardest_hit = _most_forgotten(before.metrics, after.metrics)[:2]
    unknown_before = history[-1].metrics["classes"][len(before.metrics["classes"]) :]
    candidates = images.select(ImageRule(none_of=tuple(unknown_before)))
    each_twice = [name for name in hardest_hit for _ in range(2)]
    chosen = first_holding(candidates, each_twice)
    if len(chosen):
        caption = (
            f"{label} before and after learning {', '.join(after.metrics['new_classes'])}, on the first images of the "
            f"classes that this step cost most: {' and '.join(hardest_hit)}."
        )
        models = {"Before": before.model_file, "After": after.model_file}
        yield Drawn("before_after", caption, prediction_grid(chosen, classes, models, models_as_rows=True))


def _worst_iou_change(before: FinishedStep, after: FinishedStep) -> float:
    """Returns the most negative change in a class's IoU between two steps, or 0 if no class got worse."""
    return np.nanmin(charts.iou_changes(before.metrics, after.metrics), initial=0)


def _most_forgotten(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Returns the classes of the metrics `before`, beginning with the one whose IoU has fallen most by `after`."""
    order = np.argsort(charts.iou_changes(before, after), kind="stable")
    return [before["classes"][index] for index in order]
