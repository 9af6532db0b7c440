"""The words in which a round, and a whole model, are described to the user."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.classes import is_background
from kd_incremental.core.metrics import mean
from kd_incremental.learner.state import State

Scores = dict[str, float | None]
_NOTICED_DROP = 5.0


@dataclass(frozen=True)
class Account:
    """What a round did. Printing it gives the lines that `learn` prints."""

    labels: str
    """A line on the classes that it labels, and those that it says nothing about."""
    new_classes: list[str]
    new_images: int
    returned_images: int
    relabelled_images: int
    """Those of the returned images whose labels changed."""
    scored_images: int
    iou: Scores
    """In percent, on the held-out images, for each class that they show."""
    suffered: list[str]
    """A line for each old class that did."""
    questions: list[str]

    def __str__(self) -> str:
        lines = [self.labels, f"New classes: {', '.join(self.new_classes) or 'none'}."]
        changed = f", {self.relabelled_images} of them with changed labels" if self.returned_images else ""
        lines.append(f"Images: {self.new_images} new, {self.returned_images} returned{changed}.")
        if self.iou:
            each = ", ".join(f"{name} {value:.1f}" for name, value in self.iou.items())
            lines.append(f"IoU on {self.scored_images} held-out images: {each}; mean {mean(self.iou.values()):.1f}.")
        else:
            lines.append("There were too few new images to hold some out, so there is no score.")
        return "\n".join([*lines, *(self.suffered or ["No old class seems to have suffered."]), *self.questions])


def suffering(before: State, after: State, scores_before: Scores, scores: Scores) -> list[str]:
    """A line for each old class that scores clearly lower, or that has lost much of its lead on its own pixels."""
    lines = []
    lead_before, _ = _leads(before)
    lead, rivals = _leads(after)
    for k, name in enumerate(before.names):
        was = scores_before.get(name)
        now = scores.get(name)
        if is_background(name) or not before.sums.pixels[k]:
            continue
        if not after.sums.pixels[k]:
            lines.append(f"{name} has no labelled pixel left, and is no longer predicted.")
        elif was is not None and now is not None:
            lines += (
                [f"{name} suffered: its IoU fell from {was:.1f} to {now:.1f}."] if now < was - _NOTICED_DROP else []
            )
        elif lead[k] < 0.6 * lead_before[k]:
            lines.append(
                f"{name} may have suffered: on its own earlier pixels, {after.names[rivals[k]]} now comes close."
            )
    return lines


def _leads(state: State) -> tuple[np.ndarray, np.ndarray]:
    """On each class's pixels: by what share its mean logit exceeds the best other's, and which that is."""
    logits = state.sums.cross.T @ state.weights
    own = np.maximum(logits.diagonal(), 1e-9)
    others = logits - np.diag(np.full(len(logits), np.inf))
    return 1 - np.maximum(others.max(axis=1), 0) / own, others.argmax(axis=1)


def rename_questions(pairs: Sequence[tuple[str, str]], folder: Path) -> list[str]:
    return [
        f"The model took nearly all of {new} for {old}. Is {new} a new name for it? If so: "
        + shlex.join(["kd-incremental", "edit", f"--model={folder}", f"--merge={old},{new}:{new}"])
        for new, old in pairs
    ]


def describe(state: State, working_size: int | None) -> str:
    counts = state.sums.memory.images_of(len(state.classes))
    memory = state.sums.memory
    width = max(map(len, [*state.names, "class"]))
    lines = [f"value  {'class':{width}}  images"]
    rows = sorted(zip(state.classes, counts, strict=True), key=lambda row: row[0].id)
    lines += [f"{item.id:5}  {item.name:{width}}  {count:6}" for item, count in rows]
    lines.append(f"\n{len(memory)} images, seen at {f'up to {working_size} pixels' if working_size else 'full size'}.")
    if count := state.sums.format_2_images.size:
        lines.append(f"{count} more come from a base of format 2. They are in no count, and cannot be corrected.")
    return "\n".join([*lines, "", *(f"{number:3}  {line}" for number, line in enumerate(state.history, 1))])
