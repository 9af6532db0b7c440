"""Figures drawn from metrics alone."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Metrics = Mapping[str, Any]
"""What one step's metrics.json holds."""

Histories = Mapping[str, Sequence[Sequence[Metrics]]]
"""The metrics of a setup's runs, as `histories[method's label][seed][step]`."""

_PANEL_TITLES = {"miou": "All classes so far", "miou_old": "Classes of step 0", "miou_new": "Added classes"}
_MARKERS = "osD^vP*X<>hp"
_MOST_COLUMNS_WITH_NUMBERS = 40


def miou_over_steps(histories: Histories, joint: Metrics | None) -> Figure:
    """Draws each method's mIoU against the number of classes learned, in panels for all, old and new classes.

    A line is the mean over the seeds, and its band is their range. The `joint` model's mIoU is a dashed line.
    """
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for panel, (metric, title) in zip(panels, _PANEL_TITLES.items(), strict=True):
        panel.set_prop_cycle(color=_line_colors())
        for marker, (label, seeds) in zip(itertools.cycle(_MARKERS), histories.items()):
            values = np.array([[step[metric] for step in history] for history in seeds], float)  # [seeds, steps]
            counts = [len(step["classes"]) for step in seeds[0]]
            (line,) = panel.plot(counts, values.mean(axis=0), marker=marker, markersize=5, label=label)
            panel.fill_between(counts, values.min(axis=0), values.max(axis=0), color=line.get_color(), alpha=0.15, lw=0)
            panel.set_xticks(counts)
        panel.set(title=title, xlabel="Classes learned")
        panel.grid(alpha=0.3)
    all_classes_panel = panels[0]
    if joint and joint["miou"] is not None:
        all_classes_panel.axhline(joint["miou"], color="black", linestyle="--", linewidth=1, label="Joint training")
    all_classes_panel.set_ylabel("mIoU (%)")
    figure.legend(*all_classes_panel.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _line_colors() -> list[Any]:
    """Returns Matplotlib's usual ten colours and then their light versions, since Table 1 has twelve methods."""
    palette = matplotlib.colormaps["tab20"]
    dark = [palette(index) for index in range(0, 20, 2)]
    light = [palette(index) for index in range(1, 20, 2)]
    return dark + light


def iou_changes(before: Metrics, after: Metrics) -> np.ndarray:
    """Returns float [classes of `before`]: the IoU after minus the IoU before, or NaN where either is undefined."""
    names = before["classes"]
    iou_before = np.array([before["iou"].get(name) for name in names], float)
    iou_after = np.array([after["iou"].get(name) for name in names], float)
    return iou_after - iou_before


def forgetting(histories: Histories) -> Figure:
    """Draws a heat map of each old class's change in IoU from the first step to the last, for each method."""
    any_history = next(iter(histories.values()))[0]
    old_classes = any_history[0]["classes"]
    rows = []
    for seeds in histories.values():
        by_seed = [iou_changes(history[0], history[-1]) for history in seeds]
        rows.append(np.mean(by_seed, axis=0))
    changes = np.array(rows)  # [methods, old classes]
    figure = Figure(figsize=(3.5 + 0.42 * len(old_classes), 1.7 + 0.36 * len(histories)), layout="constrained")
    axes = figure.subplots()
    limit = max(np.nanmax(np.abs(changes), initial=0), 1)
    _heatmap(axes, changes, list(histories), old_classes, "RdBu", (-limit, limit), "IoU change", hide_below=0)
    return figure


def confusion(metrics: Metrics) -> Figure:
    """Draws a step's confusion matrix, with each row in percent. Lines divide the step's new classes from the rest."""
    counts = np.array(metrics["confusion"], float)
    names = metrics["classes"]
    totals = counts.sum(axis=1, keepdims=True)
    shares = 100 * counts / np.where(totals > 0, totals, np.nan)
    side = min(2.5 + 0.3 * len(names), 26)
    figure = Figure(figsize=(side + 1, side), layout="constrained")
    axes = figure.subplots()
    has_unlearned_column = counts.shape[1] > len(names)
    columns = [*names, "(not yet learned)"] if has_unlearned_column else names
    _heatmap(axes, shares, names, columns, "Blues", (0, 100), "Share of the true class's pixels (%)", hide_below=0.5)
    axes.set(xlabel="Predicted", ylabel="True")
    earlier_classes = len(names) - len(metrics["new_classes"])
    if earlier_classes:
        axes.axhline(earlier_classes - 0.5, color="black", linewidth=0.8)
        axes.axvline(earlier_classes - 0.5, color="black", linewidth=0.8)
    return figure


def _heatmap(
    axes: Axes,
    values: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    colormap: str,
    limits: tuple[float, float],
    unit: str,
    hide_below: float,
) -> None:
    """Draws `values` [rows, columns] with a colour bar, and NaN in grey.

    A cell also shows its number, unless that is smaller in size than `hide_below` or there are too many columns.
    """
    lowest, highest = limits
    colors = matplotlib.colormaps[colormap].with_extremes(bad="0.8")
    image = axes.imshow(values, cmap=colors, vmin=lowest, vmax=highest, aspect="auto")
    axes.set_xticks(range(len(columns)), columns, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(rows)), rows)
    axes.figure.colorbar(image, ax=axes, label=unit)
    if len(columns) > _MOST_COLUMNS_WITH_NUMBERS:
        return
    for (row, column), value in np.ndenumerate(values):
        if abs(value) >= hide_below:
            is_dark = abs(value) > 0.6 * highest
            color = "white" if is_dark else "black"
            axes.text(column, row, str(round(value)), ha="center", va="center", fontsize=8, color=color)
