"""Figures that show predictions. The images are chosen by rule, never by how they look."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from kd_incremental.core.classes import VOID, Class, names_of
from kd_incremental.core.scenario import Step, label_table
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import Split
from kd_incremental.experiment.reports.pictures import median_aspect, palette_of, values_in
from kd_incremental.inference.predictor import Predictor
from kd_incremental.models.keras_file import load_model


def first_holding(split: Split, names: Iterable[str]) -> Split:
    """Returns for each class in turn the first image that shows it and is not taken yet, if there is one."""
    chosen: list[int] = []
    for name in names:
        if name not in split.class_names:
            continue
        showing = np.flatnonzero(split.holds[:, split.class_names.index(name)]).tolist()
        not_taken = [number for number in showing if number not in chosen]
        if not_taken:
            chosen.append(not_taken[0])
    return split.take(np.array(chosen, np.int64))


def prediction_grid(
    images: Split, classes: Sequence[Class], models: Mapping[str, Path], models_as_rows: bool
) -> Figure:
    """Draws each image with its ground truth and each model's prediction, above a legend.

    Args:
        images: The images to show.
        classes: Every class that the models know, with its colour. Any other class is shown as void.
        models: Each model's file, by its label.
        models_as_rows: Whether each model gets a row and each image a column, or the other way round.
    """
    names = names_of(classes)
    table = label_table(images.class_names, Step(0, old=(), new=names))
    photos, truths = zip(*whole_images(images, table).as_numpy_iterator(), strict=True)
    mask_series = [truths, *(_predict(file, photos, names) for file in models.values())]
    palette = palette_of(classes)
    picture_series = [photos, *([palette[mask] for mask in masks] for masks in mask_series)]
    shown_values = values_in(mask for masks in mask_series for mask in masks)

    rows = len(picture_series) if models_as_rows else len(photos)
    columns = len(photos) if models_as_rows else len(picture_series)
    width = max(1.6 * columns, 4)
    legend_columns = int(width / 1.4)
    legend_rows = math.ceil(len(shown_values) / legend_columns)
    height = 1.6 * median_aspect(photos) * rows + 0.5 + 0.22 * legend_rows
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)

    cell_series = axes if models_as_rows else axes.T
    for label, pictures, cells in zip(["Image", "Truth", *models], picture_series, cell_series, strict=True):
        if models_as_rows:
            cells[0].set_ylabel(label, fontsize=10)
        else:
            cells[0].set_title(label, fontsize=10)
        for picture, cell in zip(pictures, cells, strict=True):
            cell.imshow(picture, interpolation="nearest")
            cell.set(xticks=[], yticks=[])
    figure.legend(
        [Patch(facecolor=palette[value] / 255, edgecolor="0.4") for value in shown_values],
        ["void" if value == VOID else names[value] for value in shown_values],
        loc="outside lower center",
        ncols=legend_columns,
        frameon=False,
        fontsize=9,
    )
    return figure


def _predict(model_file: Path, photos: Sequence[np.ndarray], names: Sequence[str]) -> list[np.ndarray]:
    """Returns a stored model's mask for each photo, with values that index `names`."""
    model = load_model(model_file)
    predict = Predictor(model, model.num_classes)
    value_of_channel = np.array([names.index(name) for name in model.class_names])
    return [value_of_channel[predict(photo)] for photo in photos]
