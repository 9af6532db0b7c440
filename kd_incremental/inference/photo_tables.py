"""The two tables that `predict` writes beside its masks: each photo's uncertainty, and its areas by class."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import Class, is_background
from kd_incremental.core.csv_text import as_plain_text, csv_text
from kd_incremental.core.files import write_text
from kd_incremental.data.formats.shared.writer import AREAS, UNCERTAINTY
from kd_incremental.inference.decision import objects_in
from kd_incremental.inference.predictor import Prediction


class Area(NamedTuple):
    """How much of one class a photo shows."""

    name: str
    pixels: int
    percent: float
    objects: int


class Summary(NamedTuple):
    """One photo's rows in the two tables."""

    photo: str
    uncertainty: float
    areas: list[Area]
    """For every class but the background, in the order of the mask values."""


def summary_of(photo: str, prediction: Prediction, classes: Sequence[Class]) -> Summary:
    """Returns the uncertainty and the areas of the photo with that name."""
    channels = prediction.channels
    pixels = np.bincount(channels.ravel(), minlength=len(classes)).tolist()
    areas = []
    for channel in np.argsort([item.id for item in classes]).tolist():
        name = classes[channel].name
        if not is_background(name):
            objects = objects_in(channels == channel)[1] if pixels[channel] else 0
            areas.append(Area(name, pixels[channel], 100 * pixels[channel] / channels.size, objects))
    return Summary(photo, prediction.uncertainty, areas)


def write_tables(folder: Path, summaries: Sequence[Summary]) -> None:
    """Writes uncertainty.csv, least certain first, and areas.csv, in the order of the photos."""
    ranking = [("photo", "uncertainty", "classes")]
    for each in sorted(summaries, key=lambda each: (each.uncertainty, each.photo), reverse=True):
        shown = "; ".join(area.name for area in each.areas if area.pixels)
        ranking.append((as_plain_text(each.photo), f"{each.uncertainty:.4f}", as_plain_text(shown)))
    write_text(folder / UNCERTAINTY, csv_text(ranking, line_end="\r\n"))

    areas = [("photo", "class", "pixels", "percent", "objects")]
    for each in summaries:
        for name, pixels, percent, objects in each.areas:
            areas.append((as_plain_text(each.photo), as_plain_text(name), str(pixels), f"{percent:.4f}", str(objects)))
    write_text(folder / AREAS, csv_text(areas, line_end="\r\n"))
