"""The paper's metrics, all from one confusion matrix."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from kd_incremental.core.classes import VOID


def count_confusion(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """[classes, classes + 1] pixel counts, void left out.

    A full head can predict a class that it has not learned yet; the last column collects those pixels.
    """
    labelled = truth != VOID
    cells = truth[labelled].astype(np.int64) * (classes + 1) + np.minimum(predicted[labelled], classes)
    return np.bincount(cells, minlength=classes * (classes + 1)).reshape(classes, classes + 1)


def mean(values: Iterable[float | None]) -> float | None:
    """The mean of the defined values."""
    defined = [value for value in values if value is not None]
    return sum(defined) / len(defined) if defined else None


def _percent(part: int, whole: int) -> float | None:
    return 100 * float(part) / float(whole) if whole else None


def summarize(
    confusion: np.ndarray, classes: Sequence[str], old: int, unmeasured: Collection[str] = ()
) -> dict[str, Any]:
    """Percentages, None where undefined. The first `old` classes are those of step 0."""
    hits = confusion.diagonal()
    truth = confusion.sum(axis=1)
    predicted = confusion.sum(axis=0)
    iou = [
        None if name in unmeasured else _percent(hits[i], truth[i] + predicted[i] - hits[i])
        for i, name in enumerate(classes)
    ]
    accuracy = [_percent(hits[i], truth[i]) for i in range(len(classes))]
    unlearned = confusion[:, len(classes) :].any()
    return {
        "miou": mean(iou),
        "miou_old": mean(iou[:old]),
        "miou_new": mean(iou[old:]),
        "mpa": _percent(hits.sum(), truth.sum()),
        "mca": mean(accuracy),
        "iou": dict(zip(classes, iou, strict=True)),
        "accuracy": dict(zip(classes, accuracy, strict=True)),
        "classes": list(classes),
        "confusion": (confusion if unlearned else confusion[:, : len(classes)]).tolist(),
    }
