"""A round's images in a temporary file, since ridge reads them more than once and they may not fit in memory."""

import copy
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from kd_incremental.core.arrays import LOADING, Arrays
from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.ridge import accumulate
from kd_incremental.ridge.protocols import Example


class SpooledImages:
    """The `Images` of `protocols.py`. Labels count through `names`. One reader at a time."""

    from_user = True

    def __init__(self, names: Sequence[str], file: IO[bytes]) -> None:
        self.unlabelled: list[int] = []
        self.table = np.arange(256, dtype=np.int32)
        """What each label is read as."""
        self._names = names
        self._file = file
        self._entries: list[tuple[int, set[str]]] = []  # Each image's place in the file, and its classes.

    @property
    def shown(self) -> set[str]:
        return set().union(*(names for _, names in self._entries))

    def append(self, image: np.ndarray, labels: np.ndarray) -> None:
        start = self._file.seek(0, os.SEEK_END)
        values = np.flatnonzero(np.bincount(labels.ravel())[:VOID])
        np.save(self._file, image)
        np.save(self._file, labels.astype(np.uint8))
        self._entries.append((start, {self._names[value] for value in values.tolist()}))

    def take(self, places: Iterable[int]) -> "SpooledImages":
        some = copy.copy(self)
        some._entries = [self._entries[place] for place in places]
        return some

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start, _ in self._entries:
            self._file.seek(start)
            with LOADING:
                image = np.load(self._file)
                labels = np.load(self._file)
            yield image, self.table[labels]

    def shows(self, name: str) -> bool:
        return any(name in names for _, names in self._entries)

    def pixels(self) -> Iterable[np.ndarray]:
        return (image for image, _ in self)

    def total(self, measure: Callable[[Iterable[Example]], Arrays]) -> Arrays:
        total: Arrays = {}
        with Bar("Learning", len(self), "images") as bar:
            examples = ((place, *pair) for place, pair in enumerate(bar.over(self)))
            for places in accumulate.groups(len(self)):
                total = accumulate.added(total, measure(itertools.islice(examples, len(places))))
        return total


def checked_pair(number: int, image: np.ndarray, labels: np.ndarray, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """An example that a program gave, with its labels as uint8."""
    if image.dtype != np.uint8 or labels.ndim != 2 or image.shape != (*labels.shape, 3) or not labels.size:
        raise InputError(
            f"Example {number} must be a uint8 image [height, width, 3] and labels [height, width]; received "
            f"{image.dtype} {image.shape} and {labels.shape}."
        )
    if (wrong := labels[~np.isin(labels, [*range(classes), VOID])]).size:
        raise InputError(
            f"Example {number} has the label {wrong[0]}; the classes are 0 to {classes - 1}, and 255 is void."
        )
    return image, labels.astype(np.uint8)
