"""What `splits` shows of a data set before training: a table of its classes, and some images with their masks."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from kd_incremental.core.classes import VOID, is_background
from kd_incremental.core.console import aligned
from kd_incremental.core.files import atomic
from kd_incremental.core.tiles import shrunk
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import Dataset, Split
from kd_incremental.experiment.reports.fonts import able_to_draw
from kd_incremental.experiment.reports.pictures import median_aspect, palette_of, values_in

_IMAGES = 12
_COLUMNS = 3
_LONGER_SIDE = 400
_LONGEST_TITLE = 50


def class_summary(data: Dataset) -> str:
    """Returns a table of each class's training images, evaluation images and share of the training pixels."""
    train_images = data.train.holds.sum(axis=0)
    val_images = data.val.holds.sum(axis=0)
    pixels = data.train.pixels().sum(axis=0)
    all_pixels = data.train.shapes().prod(axis=1).sum()
    rows = [["class", "train images", "eval images", "share of training pixels"]]
    for i, item in enumerate(data.classes):
        rows.append([item.name, str(train_images[i]), str(val_images[i]), f"{pixels[i] / all_pixels:.2%}"])
    if pixels.sum() < all_pixels:
        rows.append(["(void)", "", "", f"{1 - pixels.sum() / all_pixels:.2%}"])
    return aligned(rows)


def write_contact_sheet(data: Dataset, path: Path) -> None:
    """Writes a PNG of up to twelve training images, each beside a copy that is tinted with its mask."""
    images = _varied(data.train)
    with able_to_draw([*images.class_names, *images.ids]):
        figure = _draw(data, images)
        with atomic(path) as scratch:
            figure.savefig(scratch, dpi=100, format="png")


def _varied(split: Split) -> Split:
    """Returns the images to show, picked one by one so that they cover as many classes as they can."""
    times_shown = np.zeros(len(split.class_names))
    chosen: list[int] = []
    for _ in range(min(_IMAGES, len(split))):
        class_worth = 4.0**-times_shown
        image_worth = split.holds @ class_worth
        image_worth[chosen] = -1
        best = int(image_worth.argmax())
        chosen.append(best)
        times_shown += split.holds[best]
    return split.take(np.array(chosen))


def _draw(data: Dataset, images: Split) -> Figure:
    """Returns the contact sheet of some of a data set's images."""
    unchanged_labels = np.arange(256)
    examples = whole_images(images, unchanged_labels).as_numpy_iterator()
    photos, masks = zip(*(shrunk(photo, mask, _LONGER_SIDE) for photo, mask in examples), strict=True)
    palette = palette_of(data.classes)
    background_values = [value for value, item in enumerate(data.classes) if is_background(item.name)]
    shown_values = values_in(masks)

    columns = min(_COLUMNS, len(photos))
    rows = math.ceil(len(photos) / columns)
    width = max(4.6 * columns, 7)
    photo_width = width / columns / 2
    row_height = photo_width * min(median_aspect(masks), 2) + 0.35
    legend_columns = int(width / 2)
    legend_rows = math.ceil(len(shown_values) / legend_columns)
    figure = Figure(figsize=(width, rows * row_height + 0.3 + 0.25 * legend_rows), layout="constrained")
    cells = figure.subplots(rows, columns, squeeze=False).ravel()
    for cell in cells:
        cell.set_axis_off()

    for cell, name, photo, mask in zip(cells, images.ids, photos, masks, strict=False):
        darkened = photo // 2
        tinted = photo // 4 + palette[mask] // 4 * 3
        overlay = np.where(np.isin(mask, background_values)[..., None], darkened, tinted)
        cell.imshow(np.hstack([photo, overlay]))
        title = name.encode(errors="replace").decode()  # A file's name may hold bytes that are not UTF-8.
        cell.set_title(title[-_LONGEST_TITLE:], fontsize=8)

    swatches = []
    labels = []
    for value in shown_values:
        if value in background_values:  # It is shown as the darkened photo, so its swatch is hatched and not coloured.
            swatches.append(Patch(facecolor="0.3", edgecolor="0.6", hatch="///"))
        else:
            swatches.append(Patch(facecolor=palette[value] / 255, edgecolor="0.4"))
        class_name = "void" if value == VOID else images.class_names[value]
        labels.append(f" {class_name}")  # Without the space, Matplotlib drops a name that begins with an underscore.
    figure.legend(swatches, labels, loc="outside lower center", ncols=legend_columns, frameon=False)
    return figure
