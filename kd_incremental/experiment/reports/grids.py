"""Figures that show predictions. The images are chosen by rule, never by how they look."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from kd_incremental.core.classes import VOID, VOID_COLOR, Class
from kd_incremental.core.scenario import Step, label_table
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import Split
from kd_incremental.inference.predictor import Predictor
from kd_incremental.models.keras_file import load_model


def first_holding(split: Split, names: Iterable[str]) -> Split:
    """For each name in turn, the first image of that class that is not taken yet."""
    chosen: list[int] = []
    for name in (name for name in names if name in split.class_names):
        holding = np.flatnonzero(split.holds[:, split.class_names.index(name)]).tolist()
        chosen += [number for number in holding if number not in chosen][:1]
    return split.take(np.array(chosen, np.int64))


def prediction_grid(images: Split, classes: Sequence[Class], models: Mapping[str, Path], upright: bool) -> Figure:
    """Image, truth and each model's prediction: across the page, or down it if `upright`."""
    names = tuple(item.name for item in classes)
    pairs = list(whole_images(images, label_table(images.class_names, Step(0, (), names))).as_numpy_iterator())
    masks = [[labels for _, labels in pairs]]
    for file in models.values():
        model = load_model(file)
        predict = Predictor(model, model.num_classes)
        places = np.array([names.index(name) for name in model.class_names])
        masks.append([places[predict(image)] for image, _ in pairs])
    palette = np.full((256, 3), VOID_COLOR, np.uint8)
    palette[: len(classes)] = [item.color for item in classes]
    panels = [[image for image, _ in pairs], *([palette[mask] for mask in line] for line in masks)]

    shown = sorted({int(value) for line in masks for mask in line for value in np.unique(mask)})
    shape = (len(panels), len(pairs)) if upright else (len(pairs), len(panels))
    ratio = float(np.median([image.shape[0] / image.shape[1] for image, _ in pairs]))
    width = max(1.6 * shape[1], 4)
    legend_columns = int(width / 1.4)
    height = 1.6 * ratio * shape[0] + 0.5 + 0.22 * math.ceil(len(shown) / legend_columns)
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(*shape, squeeze=False)
    for label, line, cells in zip(["Image", "Truth", *models], panels, axes if upright else axes.T, strict=True):
        (cells[0].set_ylabel if upright else cells[0].set_title)(label, fontsize=10)
        for pixels, cell in zip(line, cells, strict=True):
            cell.imshow(pixels, interpolation="nearest")
            cell.set(xticks=[], yticks=[])
    figure.legend(
        [Patch(facecolor=palette[value] / 255, edgecolor="0.4") for value in shown],
        ["void" if value == VOID else names[value] for value in shown],
        loc="outside lower center",
        ncols=legend_columns,
        frameon=False,
        fontsize=9,
    )
    return figure
