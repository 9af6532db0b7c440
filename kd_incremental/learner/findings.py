"""The sentences of a round's account that judge the model: what suffered, what is not usable, and what to try."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.classes import background_of, is_background
from kd_incremental.learner.state import State

Scores = Mapping[str, float | None]

_NOTICED_DROP = 5.0
_USABLE_IOU = 30.0
_FEW_IMAGES = 2
_KEPT_MARGIN = 0.6
"""A class that keeps less than this share of its margin may have suffered."""
_CONFUSABLE_MARGIN = 0.6


def margins(state: State) -> np.ndarray:
    """Returns [classes, classes]: on the learned pixels of each class, how far it is ahead of each other class.

    It compares mean logits, as a share of the class's own. 1 means far ahead, and 0 a tie. The statistics give it, so
    it needs no image.
    """
    logits = state.statistics.cross.T @ state.weights
    own = np.maximum(logits.diagonal(), 1e-9)
    result = 1 - np.maximum(logits, 0) / own[:, None]
    np.fill_diagonal(result, np.inf)
    return result


def suffering(before: State, after: State, scores_before: Scores, scores: Scores) -> list[str]:
    """Returns a sentence for each old class that is worse after a round.

    A class that the held-out images show is judged by its IoU on them, and any other by its margin.
    """
    lines = []
    margins_before = margins(before).min(axis=1)
    margins_after = margins(after)
    for channel, name in enumerate(before.names):
        if is_background(name) or not before.statistics.pixels[channel]:
            continue
        was = scores_before.get(name)
        now = scores.get(name)
        if not after.statistics.pixels[channel]:
            lines.append(f"{name} has no labelled pixel left, and is no longer predicted.")
        elif was is not None and now is not None:
            if now < was - _NOTICED_DROP:
                lines.append(f"{name} suffered: its IoU fell from {was:.1f} to {now:.1f}.")
        elif _has_shrunk(margins_before[channel], margins_after[channel].min()):
            rival = after.names[margins_after[channel].argmin()]
            lines.append(f"{name} may have suffered: on its own earlier pixels, {rival} now comes close.")
    return lines


def _has_shrunk(margin_before: float, margin: float) -> bool:
    """Returns whether a class that was ahead of all others has lost much of that margin."""
    return margin_before > 0 and margin < _KEPT_MARGIN * min(margin_before, 1)


def rename_questions(pairs: Sequence[tuple[str, str]], before: State, after: State, folder: Path) -> list[str]:
    """Returns a question for each pair of a new class and the old one that it was taken for, if they may be one.

    They may be if the round has relabelled pixels of the old class, or if the model cannot tell the two apart.
    """
    between = margins(after)
    questions = []
    for new, old in pairs:
        first = after.names.index(new)
        second = after.names.index(old)
        was_relabelled = after.statistics.pixels[second] < before.statistics.pixels[second] - 1
        if was_relabelled or min(between[first, second], between[second, first]) < _CONFUSABLE_MARGIN:
            merge = shlex.join(["kd-incremental", "edit", f"--model={folder}", f"--merge={old},{new}:{new}"])
            questions.append(
                f"The model took nearly all of {new} for {old}. Is {new} a new name for it? If so: {merge}"
            )
    return questions


def missing_background(state: State) -> str | None:
    """Returns a warning if the model has never seen what is not an object."""
    learned = [name for name, pixels in zip(state.names, state.statistics.pixels, strict=True) if pixels]
    background = background_of(state.names)
    has_background = background is not None and state.names[background] in learned
    needs_none = background is None and len(learned) > 1  # Such as road, sky and tree, which fill every photo.
    if not learned or has_background or needs_none:
        return None
    return (
        f"No pixel is labelled as background, so the model marks everything as {' or '.join(learned)}, and a score "
        "would mean nothing. Label some background too. In strokes it needs a value or a name of its own."
    )


def score_caveats(metrics: Mapping[str, Any], images: int, lookalikes: int) -> list[str]:
    """Returns sentences on how little a score means. `lookalikes` of the scored `images` resemble learned ones."""
    lines = []
    if images <= _FEW_IMAGES:
        count = "one image" if images == 1 else "two images"
        lines.append(f"A score on {count} means little: other photos may score very differently.")
    if lookalikes:
        lines.append(
            f"{lookalikes} of the scored images are nearly copies of learned ones, as the frames of one clip or one "
            "camera are. The score holds for that scene, and other scenes may score far lower."
        )
    background = background_of(metrics["classes"])
    if background is not None and not any(metrics["confusion"][background]):
        lines.append("The scored images have no background pixel, so the score cannot show false alarms.")
    return lines


def unusable_classes(metrics: Mapping[str, Any], scores: Scores) -> list[str]:
    """Returns a sentence for each class with a low IoU: its commonest mistake, and what to try."""
    names = metrics["classes"]
    mistakes = np.array(metrics["confusion"])[:, : len(names)]
    totals = mistakes.sum(axis=1)
    predicted = mistakes.sum(axis=0)
    np.fill_diagonal(mistakes, 0)
    lines = []
    for name, iou in scores.items():
        if iou is None or iou >= _USABLE_IOU or is_background(name):
            continue
        channel = names.index(name)
        missed = mistakes[channel]
        false_alarms = mistakes[:, channel]
        if missed.max() >= false_alarms.max():
            other = names[missed.argmax()]
            mistake = f"{missed.max() / totals[channel]:.0%} of it is mistaken for {other}"
            flag = shlex.quote(f"--threshold={name}:0.3")
            advice = f"Label it in more photos, or lower its threshold: predict {flag}"
        else:
            other = names[false_alarms.argmax()]
            mistake = f"{false_alarms.max() / predicted[channel]:.0%} of what the model calls {name} is {other}"
            advice = "Label photos with those false alarms, and check that no mask leaves it out"
        if not is_background(other):
            advice = "Label both in more photos, or merge them with `edit --merge` if they look alike"
        lines.append(f"{name} is not usable yet: {mistake}. {advice}.")
    return lines


def unlearned_classes(state: State, names: Sequence[str]) -> list[str]:
    """Returns a sentence for each of those classes that loses to another even on its own learned pixels."""
    between = margins(state)
    lines = []
    for name in names:
        channel = state.names.index(name)
        if state.statistics.pixels[channel] and between[channel].min() <= 0:
            rival = state.names[between[channel].argmin()]
            lines.append(
                f"{name} is not usable yet: even on its own labelled pixels it is mistaken for {rival}. Check its "
                "labels, and label it in more photos."
            )
    return lines
