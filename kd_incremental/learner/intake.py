"""Reading a round's photos into a temporary file, with each distinct photo once."""

import logging
from collections.abc import Callable, Sequence
from typing import IO, NamedTuple

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import background_of, values_in
from kd_incremental.core.errors import few
from kd_incremental.core.tiles import resized_labels
from kd_incremental.learner.labelled import BOTH, LEARN, SCORE, Labelled
from kd_incremental.ridge import duplicates, relabel
from kd_incremental.ridge.spooled import SpooledImages

log = logging.getLogger(__name__)


class Intake(NamedTuple):
    """A round's distinct photos."""

    images: SpooledImages
    uses: np.ndarray
    """For each image, one of LEARN, SCORE and BOTH."""
    vanished: list[str]
    """The classes that some mask shows as it was given, and not at the working size."""


def read_round(
    data: Labelled,
    names: Sequence[str],
    file: IO[bytes],
    working_size: int | None,
    near_copies: str,
    as_predicted: Callable[[np.ndarray], np.ndarray] | None,
) -> Intake:
    """Reads all of `data`. A photo that comes twice is kept once, with the objects of both its masks.

    Args:
        data: The round.
        names: The model's classes, with the round's new ones.
        file: An empty temporary file.
        working_size: The model's.
        near_copies: One of `duplicates.POLICIES`.
        as_predicted: Shrinks a photo as predicting does, if that differs from how learning does.
    """
    images = SpooledImages(names, file, working_size)
    table = data.label_table(names)
    uses = []
    vanished: set[int] = set()
    with Bar("Reading", data.count, "images") as bar:
        for use, name, image, labels in bar.over(data.read([LEARN, BOTH, SCORE])):
            labels = table[labels]
            images.append(image, labels, name, as_predicted(image) if as_predicted else None)
            uses.append(use)
            shape = images.fingerprint(len(images) - 1).shape
            if use != SCORE and shape != labels.shape:
                vanished |= {*values_in(labels)} - {*values_in(resized_labels(labels, shape))}
    kept = _join_copies(images, uses, background_of(names), near_copies)
    return Intake(images.take(kept), np.array(uses, object)[kept], [names[value] for value in sorted(vanished)])


def _join_copies(images: SpooledImages, uses: list[str], background: int | None, near_copies: str) -> list[int]:
    """Gives each copy's labels to the first of its kind, and changes `uses` to match. Returns the places to keep."""
    photos = images.fingerprints()
    originals, doubtful = duplicates.copies_within(photos, images.labels, near_copies)
    for copy, original in originals.items():
        first = images.mask(original)
        images.set_mask(original, relabel.joined(first, resized_labels(images.mask(copy), first.shape), background))
        if uses[copy] != uses[original]:
            uses[original] = LEARN
    if originals:
        message = "%d images are copies of others in this round. Each photo counts once, with all its labels."
        log.warning(message, len(originals))
    if doubtful := [place for place in doubtful if uses[place] != SCORE]:
        log.warning(
            "%d photos look nearly the same as others in this round, and have other labels (%s). Each is kept. If they "
            "are copies, --near_copies=same joins their labels; --near_copies=different says that they are not.",
            len(doubtful),
            few(photos[place].file_name or f"example {place}" for place in doubtful),
        )
    return [place for place in range(len(images)) if place not in originals]
