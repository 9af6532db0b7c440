"""What was read, for a user to see before training."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from kd_incremental.core.classes import VOID, VOID_COLOR, is_background
from kd_incremental.core.console import aligned
from kd_incremental.core.files import atomic
from kd_incremental.core.tiles import shrunk
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import Dataset, Split
from kd_incremental.experiment.reports.fonts import able_to_draw

_IMAGES = 12
_COLUMNS = 3
_SIDE = 400


def class_summary(data: Dataset) -> str:
    pixels = data.train.pixels().sum(axis=0)
    total = data.train.shapes().prod(axis=1).sum()
    counts = zip(data.classes, data.train.holds.sum(axis=0), data.val.holds.sum(axis=0), pixels, strict=True)
    rows = [[item.name, str(train), str(val), f"{count / total:.2%}"] for item, train, val, count in counts]
    if pixels.sum() < total:
        rows.append(["(void)", "", "", f"{1 - pixels.sum() / total:.2%}"])
    return aligned([["class", "train images", "eval images", "share of training pixels"], *rows])


def _varied(split: Split) -> Split:
    """Picks the images to show. Each next one has the most of the classes that have been shown least."""
    shown = np.zeros(len(split.class_names))
    chosen = list[int]()
    for _ in range(min(_IMAGES, len(split))):
        worth = split.holds @ 4.0**-shown
        worth[chosen] = -1
        chosen.append(int(worth.argmax()))
        shown += split.holds[chosen[-1]]
    return split.take(np.array(chosen))


def write_contact_sheet(data: Dataset, path: Path) -> None:
    images = _varied(data.train)
    pairs = [shrunk(image, mask, _SIDE) for image, mask in whole_images(images, np.arange(256)).as_numpy_iterator()]
    palette = np.full((256, 3), VOID_COLOR, np.uint8)
    palette[: len(data.classes)] = [item.color for item in data.classes]
    background = [value for value, item in enumerate(data.classes) if is_background(item.name)]
    present = sorted({int(value) for _, mask in pairs for value in np.unique(mask)})
    columns = min(_COLUMNS, len(pairs))
    ratio = np.median([mask.shape[0] / mask.shape[1] for _, mask in pairs])
    rows = math.ceil(len(pairs) / columns)
    width = max(4.6 * columns, 7)
    legend_columns = int(width / 2)
    height = rows * (width / columns / 2 * min(ratio, 2) + 0.35) + 0.3 + 0.25 * math.ceil(len(present) / legend_columns)
    with able_to_draw([*images.class_names, *images.ids]):
        figure = Figure(figsize=(width, height), layout="constrained")
        cells = figure.subplots(rows, columns, squeeze=False).ravel()
        for cell in cells:
            cell.set_axis_off()
        for cell, name, (image, mask) in zip(cells, images.ids, pairs, strict=False):
            overlay = np.where(np.isin(mask, background)[..., None], image // 2, image // 4 + palette[mask] // 4 * 3)
            cell.imshow(np.hstack([image, overlay]))
            cell.set_title(name.encode(errors="replace").decode()[-50:], fontsize=8)
        figure.legend(
            [
                # The background is shown as the darkened photo, and its swatch must differ from a white class's.
                Patch(facecolor="0.3", edgecolor="0.6", hatch="///")
                if value in background
                else Patch(facecolor=palette[value] / 255, edgecolor="0.4")
                for value in present
            ],
            # A space keeps a name that begins with an underscore in the legend.
            [" void" if value == VOID else f" {images.class_names[value]}" for value in present],
            loc="outside lower center",
            ncols=legend_columns,
            frameon=False,
        )
        with atomic(path) as scratch:
            figure.savefig(scratch, dpi=100, format="png")
