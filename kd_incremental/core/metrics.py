"""The paper's metrics, all from one confusion matrix."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from kd_incremental.core.classes import VOID


def count_confusion(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """Counts the pixels of each pair of a true and a predicted class.

    Args:
        truth: int [...], such as [height, width]: each pixel's true class, below `classes`. `VOID` pixels are ignored.
        predicted: int, of the same shape: each pixel's predicted class.
        classes: The number of classes learned so far.

    Returns:
        int [classes, classes + 1], with a row for each true class and a column for each predicted one. A model with
        `--head=full` has channels for classes that it has not learned yet; the last column counts those predictions.
    """
    columns = classes + 1
    is_labelled = truth != VOID
    row = truth[is_labelled].astype(np.int64)
    column = np.minimum(predicted[is_labelled], classes)
    counts = np.bincount(row * columns + column, minlength=classes * columns)
    return counts.reshape(classes, columns)


def mean(values: Iterable[float | None]) -> float | None:
    """Averages scores, of which some may be undefined.

    Args:
        values: The scores, with None for an undefined one.

    Returns:
        The mean of those that are not None, or None if there are no such scores.
    """
    defined = [value for value in values if value is not None]
    return sum(defined) / len(defined) if defined else None


def _percent(part: int, whole: int) -> float | None:
    return 100 * float(part) / float(whole) if whole else None


def summarize(
    confusion: np.ndarray, classes: Sequence[str], old: int, unmeasured: Collection[str] = ()
) -> dict[str, Any]:
    """Computes the paper's metrics from a confusion matrix.

    Args:
        confusion: int [classes, classes + 1], from `count_confusion`. The last column may be absent.
        classes: The class names, in the order of the rows.
        old: How many of the first classes are old, which here means learned in step 0.
        unmeasured: The classes to give no IoU, which also leaves them out of each mIoU.

    Returns:
        A dict that JSON can hold. Scores are in percent, and None where they are undefined. Means leave those out.
            miou, miou_old, miou_new: The mean IoU of all classes, of the old ones, and of the others.
            mpa: Pixel accuracy, the share of all labelled pixels that are predicted correctly.
            mca: The mean of the classes' accuracies.
            iou: Each class's intersection over union, by name.
            accuracy: The share of each class's pixels that are predicted correctly (its recall), by name.
            classes: The class names.
            confusion: The matrix as lists, without the column of unlearned classes if that is all zeros.
    """
    count = len(classes)
    correct = confusion.diagonal()
    true_pixels = confusion.sum(axis=1)
    predicted_pixels = confusion.sum(axis=0)
    iou = []
    accuracy = []
    for i, name in enumerate(classes):
        union = true_pixels[i] + predicted_pixels[i] - correct[i]
        iou.append(None if name in unmeasured else _percent(correct[i], union))
        accuracy.append(_percent(correct[i], true_pixels[i]))
    predicts_unlearned = confusion[:, count:].any()
    stored_confusion = confusion if predicts_unlearned else confusion[:, :count]
    return {
        "miou": mean(iou),
        "miou_old": mean(iou[:old]),
        "miou_new": mean(iou[old:]),
        "mpa": _percent(correct.sum(), true_pixels.sum()),
        "mca": mean(accuracy),
        "iou": dict(zip(classes, iou, strict=True)),
        "accuracy": dict(zip(classes, accuracy, strict=True)),
        "classes": list(classes),
        "confusion": stored_confusion.tolist(),
    }
