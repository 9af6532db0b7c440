"""Scoring a model on a user's labelled photos. `learn` and `evaluate` both do it here, so they agree."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kd_incremental.core.classes import background_of
from kd_incremental.core.metrics import summarize
from kd_incremental.inference.predictor import Predictor, confusion_of
from kd_incremental.learner import findings
from kd_incremental.models.network import Network
from kd_incremental.ridge import duplicates
from kd_incremental.ridge.solve import solve
from kd_incremental.ridge.spooled import SpooledImages
from kd_incremental.ridge.statistics import Statistics


@dataclass(frozen=True)
class HeldOutScores:
    """How a model does on the images of a round that it has not learned."""

    images: int = 0
    """How many were scored."""
    iou: dict[str, float] = field(default_factory=dict)
    iou_before: findings.Scores = field(default_factory=dict)
    """That of the model before the round, on the same images."""
    notes: Sequence[str] = ()
    """Sentences on how far the scores can be trusted, and on the classes that are not usable yet."""


def score(
    predictor: Predictor,
    pairs: Iterable[tuple[np.ndarray, np.ndarray]],
    count: int | None,
    names: Sequence[str],
    unlisted: Sequence[int],
) -> dict[str, Any]:
    """Returns `metrics.summarize` at the size of the masks. A class that no mask shows gets no IoU.

    Args:
        predictor: The model's.
        pairs: Each image, which may be the predictor's `shrunk` one, and its labels as the model's channels.
        count: How many there are, if that is known.
        names: The name of each channel.
        unlisted: The channels that the data knows nothing of. Finding one on its background is no mistake.
    """
    confusion = confusion_of(predictor, pairs, count, len(names))
    background = background_of(names)
    if background is not None:
        forgiven = [channel for channel in unlisted if channel != background]
        confusion[background, background] += confusion[background, forgiven].sum()
        confusion[background, forgiven] = 0
    absent = [name for name, pixels in zip(names, confusion.sum(axis=1), strict=True) if not pixels]
    return summarize(confusion, names, len(names), absent)


def score_held_out(
    model: Network,
    teacher: Network | None,
    statistics: Statistics,
    held_out: SpooledImages,
    *,
    shares_a_clip: np.ndarray,
    are_learned_next: bool,
    unlisted: Sequence[int],
    near_copies: str,
) -> HeldOutScores:
    """Scores a round's held-out images, except for those that are learned photos saved again.

    Args:
        model: Has the round's classes. Its head is set from the `statistics`.
        teacher: The model before the round, or None.
        statistics: Of all that has been learned so far.
        held_out: The images that have not.
        shares_a_clip: bool [images]: whether another frame of that image's clip has been learned.
        are_learned_next: Whether the round goes on to learn them. A class that only they show then gets no score.
        unlisted: As for `score`.
        near_copies: One of `duplicates.POLICIES`.
    """
    matches = duplicates.match(held_out.fingerprints(), held_out.labels, statistics.records, near_copies)
    is_copy = matches.places != duplicates.NEW
    notes = []
    if is_copy.any():
        notes.append(f"{is_copy.sum()} held-out images are learned photos saved again, and are not scored.")
    if is_copy.all():
        return HeldOutScores(notes=notes or ["There were too few new images to hold some out, so there is no score."])

    names = model.class_names
    images = held_out.take(np.flatnonzero(~is_copy))
    model.set_linear(solve(statistics, names))
    metrics = score(Predictor(model), images.for_scoring(), len(images), names, unlisted)
    iou = {name: value for name, value in metrics["iou"].items() if value is not None}
    if are_learned_next:
        iou = {name: value for name, value in iou.items() if statistics.pixels[names.index(name)]}
    iou_before = {}
    if teacher is not None:
        iou_before = score(Predictor(teacher), images.for_scoring(), len(images), names, unlisted)["iou"]

    resembles_learned = shares_a_clip | np.isin(np.arange(len(held_out)), matches.resembling)
    notes += findings.score_caveats(metrics, len(images), lookalikes=int(np.sum(resembles_learned & ~is_copy)))
    notes += findings.unusable_classes(metrics, iou)
    return HeldOutScores(len(images), iou, iou_before, notes)
