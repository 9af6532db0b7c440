"""What a round's mask means, and how it combines with the labels that a returning image had before.

A round is the truth about the classes that it labels, and says nothing about the others. Void says nothing at all.
"""

from dataclasses import dataclass

import numpy as np

from kd_incremental.core.classes import VOID


@dataclass(frozen=True)
class Meaning:
    """What one round's masks speak about."""

    classes: int
    background: int | None
    unlabelled: tuple[int, ...] = ()
    """The old classes that it says nothing about. Their objects may be labelled background."""
    strokes: bool = False
    """Whether the user has said that every label was drawn, the background's too."""
    replace: bool = False
    """Whether the user has said that void erases earlier labels."""
    from_user: bool = True

    @property
    def is_labelled(self) -> np.ndarray:
        """bool [classes]: those that the round is the truth about."""
        return ~np.isin(np.arange(self.classes), self.unlabelled)

    def is_strokes(self, labels: np.ndarray) -> bool:
        """Returns whether a mask is a few strokes. Their background was drawn on purpose, so it hides no object."""
        return self.strokes or (self.from_user and is_mostly_void(labels))


def is_mostly_void(labels: np.ndarray) -> bool:
    return bool(2 * np.count_nonzero(labels == VOID) > labels.size)


def with_pseudo_labels(given: np.ndarray, predicted: np.ndarray, meaning: Meaning) -> np.ndarray:
    """Returns a new image's labels, in which old objects that are labelled background take the teacher's prediction."""
    return np.where((given == meaning.background) & np.isin(predicted, meaning.unlabelled), predicted, given)


def combined(before: np.ndarray, given: np.ndarray, record: np.ndarray, meaning: Meaning) -> np.ndarray:
    """Returns the labels of a returning image, from those that it had `before` and those `given` now.

    `record` is what was remembered of it: an `image_records.RECORD`.
    """
    is_void = given == VOID
    is_background = given == meaning.background
    # The classes that the round says nothing about stay, unless the user has drawn the background over them.
    stays = np.isin(before, meaning.unlabelled) & (is_void | (is_background & (not meaning.strokes)))
    if meaning.replace:
        return np.where(stays, before, given)
    if meaning.is_strokes(given):
        return np.where(stays | is_void, before, given)

    is_unchecked = (record["unverified"] | record["guessed"])[: meaning.classes]
    # Under void the earlier label stands, unless it only stood in for a class that this round labels at last.
    stand_ins = np.flatnonzero(record["guessed"][: meaning.classes] & meaning.is_labelled).tolist()
    if (is_unchecked & meaning.is_labelled).any() and meaning.background is not None:
        stand_ins.append(meaning.background)
    stays |= is_void & ~np.isin(before, stand_ins)
    # Earlier void may hide an object of a class that this round is silent on.
    if (~is_unchecked & ~meaning.is_labelled).any():
        stays |= is_background & (before == VOID)
    return np.where(stays, before, given)


def update_record(record: np.ndarray, given: np.ndarray, meaning: Meaning) -> None:
    """Notes in a returning image's record which classes somebody has now looked for in all of it."""
    if not meaning.is_strokes(given):
        record["unverified"][: meaning.classes] &= ~meaning.is_labelled
        record["guessed"][: meaning.classes] &= ~meaning.is_labelled
        record["is_strokes"] = False


def joined(first: np.ndarray, second: np.ndarray, background: int | None) -> np.ndarray:
    """Returns the labels of a photo that comes twice in one round: every object of both masks.

    Where two objects overlap, the second wins. Void wins over the background, since it may hide an object; but not the
    void of strokes, which only means that nothing was drawn.
    """
    labels = np.where(second == VOID, first, second)
    labels = np.where((labels == background) & (first != VOID), first, labels)
    if is_mostly_void(first) or is_mostly_void(second):
        return labels
    return np.where((labels == background) & ((first == VOID) | (second == VOID)), VOID, labels)
