"""A round's images in a temporary file, since ridge reads them more than once and they may not fit in memory."""

import copy
import itertools
import os
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID, values_in
from kd_incremental.core.errors import InputError
from kd_incremental.core.tiles import resized_image, resized_labels, working_shape
from kd_incremental.ridge.increment import Increment, groups
from kd_incremental.ridge.protocols import Example, Measure
from kd_incremental.ridge.sketches import Fingerprint


class _Span(NamedTuple):
    """A part of the file."""

    start: int = 0
    size: int = 0


class _Entry(NamedTuple):
    """Where one image lies in the file, and what is known of it without reading it."""

    photo: Fingerprint
    image: _Span
    """The image at the working size."""
    scored_image: _Span
    """The same, shrunk as predicting does it."""
    mask: _Span
    """The mask as it was given, compressed."""
    mask_shape: tuple[int, ...]
    shown: frozenset[str]
    """The classes that the mask has a pixel of."""


class SpooledImages:
    """The `Images` of `protocols.py`, from a user. Labels count through `names`, and are read at the working size."""

    from_user = True

    def __init__(self, names: Sequence[str], file: IO[bytes], working_size: int | None = None) -> None:
        self.table = np.arange(256, dtype=np.int32)
        """What each label is read as."""
        self._names = names
        self._file = file
        self._file_lock = threading.Lock()
        self._working_size = working_size
        self._entries: list[_Entry] = []

    def append(
        self, image: np.ndarray, labels: np.ndarray, file_name: str = "", as_predicted: np.ndarray | None = None
    ) -> None:
        """Adds an image of any size. `as_predicted` is its shrunk copy for `for_scoring`, if that differs."""
        small = resized_image(image, working_shape(image.shape, self._working_size))
        span = self._write(small.tobytes())
        scored = span if as_predicted is None or small is image else self._write(as_predicted.tobytes())
        entry = _Entry(Fingerprint.of(small, file_name), span, scored, _Span(), (), frozenset())
        self._entries.append(entry)
        self.set_mask(len(self) - 1, labels)

    def set_mask(self, place: int, labels: np.ndarray) -> None:
        """Gives an image other labels, of any size."""
        self._entries[place] = self._entries[place]._replace(
            mask=self._write(zlib.compress(labels.astype(np.uint8).tobytes(), 1)),
            mask_shape=labels.shape,
            shown=frozenset(self._names[value] for value in values_in(labels)),
        )

    def mask(self, place: int) -> np.ndarray:
        """Returns an image's labels as they were given, at their own size."""
        entry = self._entries[place]
        return np.frombuffer(zlib.decompress(self._read(*entry.mask)), np.uint8).reshape(entry.mask_shape)

    def take(self, places: Iterable[int]) -> "SpooledImages":
        """Returns some of the images. Both sets share the file and the table."""
        some = copy.copy(self)
        some._entries = [self._entries[place] for place in places]
        return some

    def __len__(self) -> int:
        return len(self._entries)

    def shows(self, name: str) -> bool:
        return any(name in entry.shown for entry in self._entries)

    def fingerprints(self) -> list[Fingerprint]:
        return [entry.photo for entry in self._entries]

    def fingerprint(self, place: int) -> Fingerprint:
        return self._entries[place].photo

    def labels(self, place: int) -> np.ndarray:
        """Returns an image's labels as they are learned: at the working size, and through `table`."""
        return self.table[resized_labels(self.mask(place), self.fingerprint(place).shape)]

    def read(self, places: Sequence[int]) -> Iterator[Example]:
        for place in places:
            yield Example(place, self._image(place, self._entries[place].image), self.labels(place))

    def for_scoring(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields each image at the working size, with its labels at their own."""
        for place, entry in enumerate(self._entries):
            yield self._image(place, entry.scored_image), self.table[self.mask(place)]

    def accumulate(self, places: Sequence[int], measure: Measure) -> Increment:
        total = Increment()
        with Bar("Learning", len(places), "images") as bar:
            examples = bar.over(self.read(places))
            for group in groups(places):
                total += measure(itertools.islice(examples, len(group)))
        return total

    def _image(self, place: int, span: _Span) -> np.ndarray:
        return np.frombuffer(self._read(*span), np.uint8).reshape(*self.fingerprint(place).shape, 3)

    def _write(self, data: bytes) -> _Span:
        with self._file_lock:
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(data)
        return _Span(start, len(data))

    def _read(self, start: int, size: int) -> bytes:
        with self._file_lock:
            self._file.seek(start)
            return self._file.read(size)


def checked_pair(number: int, image: np.ndarray, labels: np.ndarray, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns an example that a program gave, with its labels as uint8. Raises InputError if it cannot be used."""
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
