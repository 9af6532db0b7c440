"""Labelled photos for a round or a test, wherever they come from."""

import functools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import VOID, Class, in_spelling, may_be_background
from kd_incremental.core.imaging import Imaging
from kd_incremental.learner import scale

log = logging.getLogger(__name__)

Pair = tuple[np.ndarray, np.ndarray]
LEARN = "learn"
SCORE = "score"
BOTH = "score, then learn"


class Item(NamedTuple):
    """One labelled photo."""

    use: str
    """LEARN, SCORE or BOTH."""
    name: str
    """Its file's name. Empty for an array from a program."""
    image: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Labelled:
    """The data of a round or a test: opened, and not yet read."""

    title: str
    """What messages and the history call it."""
    classes: tuple[Class, ...]
    """Labels count through these, with 255 for void."""
    count: int | None
    """The number of photos, unless they come from a generator."""
    has_val: bool
    """Whether it has a validation split of its own."""
    survey: Callable[[], scale.Survey]
    """Returns what a few of the photos to learn say about the scale."""
    read: Callable[[Sequence[str]], Iterator[Item]]
    """Yields the photos that have one of the given uses."""
    imaging: Imaging
    """How they became 8-bit RGB."""

    def label_table(self, names: Sequence[str]) -> np.ndarray:
        """Returns the channel of each label in a model with those classes. A class that the model lacks is void."""
        channels = [names.index(item.name) if item.name in names else VOID for item in self.classes]
        return np.array([*channels, *[VOID] * (256 - len(channels))], np.uint8)


def spelled_as(names: tuple[str, ...], known: Sequence[str]) -> tuple[str, ...]:
    """Returns the names as the model spells them. A new model's `bg` becomes its background, and not an object."""
    if not known and any(map(may_be_background, names)):
        known = ["background"]
    return in_spelling(names, known)


def surveying(glimpse: Callable[[], Iterable[Pair]], names: Sequence[str], flag: str) -> Callable[[], scale.Survey]:
    """Returns `Labelled.survey`, which looks at the photos once. It also warns of strokes, and names the `flag`."""

    @functools.cache
    def survey() -> scale.Survey:
        found = scale.Survey.of(glimpse(), names)
        if found.look_like_strokes:
            log.warning(
                "The masks look like strokes, and all that was not drawn is learned as %r. If it is unknown, take this "
                "round back, and give it again with %s to leave that out.",
                names[0],
                flag,
            )
        return found

    return survey
