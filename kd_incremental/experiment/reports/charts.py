"""Figures drawn from metrics alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Metrics = Mapping[str, Any]
# For each method and each seed, the metrics of every step.
Histories = Mapping[str, Sequence[Sequence[Metrics]]]


def miou_over_steps(histories: Histories, joint: Metrics | None) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panels = {"miou": "All classes so far", "miou_old": "Classes of step 0", "miou_new": "Added classes"}
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    shades = matplotlib.colormaps["tab20"]  # The usual ten colours, then their light versions: Table 1 has twelve rows.
    for panel, (key, title) in zip(axes, panels.items(), strict=True):
        panel.set_prop_cycle(color=[shades(place) for place in (*range(0, 20, 2), *range(1, 20, 2))])
        for number, (label, seeds) in enumerate(histories.items()):
            values = np.array([[step[key] for step in history] for history in seeds], float)
            counts = [len(step["classes"]) for step in seeds[0]]
            marker = "osD^vP*X<>hp"[number % 12]
            (line,) = panel.plot(counts, values.mean(axis=0), marker=marker, markersize=5, label=label)
            panel.fill_between(counts, values.min(axis=0), values.max(axis=0), color=line.get_color(), alpha=0.15, lw=0)
            panel.set_xticks(counts)
        panel.set(title=title, xlabel="Classes learned")
        panel.grid(alpha=0.3)
    if joint and joint["miou"] is not None:
        axes[0].axhline(joint["miou"], color="black", linestyle="--", linewidth=1, label="Joint training")
    axes[0].set_ylabel("mIoU (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def iou_changes(before: Metrics, after: Metrics) -> np.ndarray:
    """The change in IoU of each class of `before`; NaN where either is undefined."""
    old, new = (
        np.array([metrics["iou"].get(name) for name in before["classes"]], float) for metrics in (before, after)
    )
    return new - old


def forgetting(histories: Histories) -> Figure:
    names = next(iter(histories.values()))[0][0]["classes"]
    changes = np.array([np.mean([iou_changes(h[0], h[-1]) for h in seeds], axis=0) for seeds in histories.values()])
    figure = Figure(figsize=(3.5 + 0.42 * len(names), 1.7 + 0.36 * len(histories)), layout="constrained")
    axes = figure.subplots()
    limit = max(np.nanmax(np.abs(changes), initial=0), 1)
    _heatmap(axes, changes, list(histories), names, "RdBu", (-limit, limit), "IoU change", hide_below=0)
    return figure


def confusion(metrics: Metrics) -> Figure:
    counts = np.array(metrics["confusion"], float)
    names = metrics["classes"]
    totals = counts.sum(axis=1, keepdims=True)
    shares = 100 * counts / np.where(totals > 0, totals, np.nan)
    side = min(2.5 + 0.3 * len(names), 26)
    figure = Figure(figsize=(side + 1, side), layout="constrained")
    axes = figure.subplots()
    columns = [*names, "(not yet learned)"][: counts.shape[1]]
    _heatmap(axes, shares, names, columns, "Blues", (0, 100), "Share of the true class's pixels (%)", hide_below=0.5)
    axes.set(xlabel="Predicted", ylabel="True")
    if old := len(names) - len(metrics["new_classes"]):
        axes.axhline(old - 0.5, color="black", linewidth=0.8)
        axes.axvline(old - 0.5, color="black", linewidth=0.8)
    return figure


def _heatmap(
    axes: Axes,
    values: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    colors: str,
    limits: tuple[float, float],
    unit: str,
    hide_below: float,
) -> None:
    shades = matplotlib.colormaps[colors].with_extremes(bad="0.8")
    image = axes.imshow(values, cmap=shades, vmin=limits[0], vmax=limits[1], aspect="auto")
    axes.set_xticks(range(len(columns)), columns, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(rows)), rows)
    axes.figure.colorbar(image, ax=axes, label=unit)
    for (row, column), value in np.ndenumerate(values):
        if abs(value) >= hide_below and len(columns) <= 40:
            color = "white" if abs(value) > 0.6 * limits[1] else "black"
            axes.text(column, row, str(round(value)), ha="center", va="center", fontsize=8, color=color)
