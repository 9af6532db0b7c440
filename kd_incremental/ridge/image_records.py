"""What is remembered of each learned image, so that its labels can be taken out again when it returns."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.classes import VOID
from kd_incremental.ridge import legacy
from kd_incremental.ridge.sketches import NAME, SKETCH

RECORD = np.dtype(
    [
        ("sketch", SKETCH),  # Of the image as it first came.
        ("latest_digest", "<i8"),  # Of the image as it last came, which differs if it was saved again.
        ("name", NAME),
        ("size", "<i4"),  # The bytes of its packed labels.
        ("channels", "u1", 256),  # Today's class for each stored value, so that a merge rewrites no labels.
        ("unverified", "?", VOID),  # The classes that came later, and that nobody has looked for in it.
        ("guessed", "?", VOID),  # The classes for which it has the teacher's pseudo-labels, and nobody's own.
        ("is_strokes", "?"),  # Whether all its labels are strokes, whose background is no class at all.
    ]
)


def pack(labels: np.ndarray, copies: int = 1) -> bytes:
    """Returns labels [height, width], compressed without loss. `copies` is how often the statistics hold the image."""
    halvings = 0  # Only format 3 made labels coarser.
    return bytes([halvings, copies]) + zlib.compress(labels.astype(np.uint8).tobytes())


def unpack(data: bytes, shape: Sequence[int]) -> np.ndarray:
    """Returns the labels that `pack` was given."""
    values = np.frombuffer(zlib.decompress(data[2:]), np.uint8)
    halvings = data[0]
    return legacy.enlarged_labels(values, halvings, shape) if halvings else values.reshape(shape)


@dataclass(frozen=True)
class ImageRecords:
    """A record and the labels of every learned image, in the order in which they first came."""

    rows: np.ndarray
    """A RECORD for each image."""
    labels: tuple[bytes, ...]
    """The packed labels that each is in the statistics with."""

    @classmethod
    def empty(cls) -> "ImageRecords":
        return cls(np.zeros(0, RECORD), ())

    def __len__(self) -> int:
        return len(self.rows)

    def labels_of(self, place: int) -> np.ndarray:
        """Returns an image's labels as today's channels, at the size at which it first came."""
        row = self.rows[place]
        return row["channels"][unpack(self.labels[place], row["sketch"]["shape"])].astype(np.int32)

    def copies_of(self, place: int) -> int:
        """Returns how many times the statistics hold an image."""
        return self.labels[place][1]

    def images_of(self, classes: int) -> list[int]:
        """Returns how many images show each class."""
        return [int((self.rows["channels"] == channel).any(axis=1).sum()) for channel in range(classes)]

    def updated(self, entries: Sequence[tuple[int | None, np.ndarray, bytes]]) -> "ImageRecords":
        """Returns these records with more. Each entry has the place that it takes or None, a RECORD, and its labels."""
        rows = list(self.rows)
        labels = list(self.labels)
        for place, row, data in entries:
            if place is None:
                rows.append(row)
                labels.append(data)
            else:
                rows[place] = row
                labels[place] = data
        return ImageRecords(np.array(rows, RECORD), tuple(labels))

    def arrays(self) -> Arrays:
        return {"records": self.rows, "labels": np.frombuffer(b"".join(self.labels), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "ImageRecords":
        """Raises ValueError if the arrays do not fit together."""
        rows = legacy.upgraded_records(arrays["records"], RECORD)
        data = arrays["labels"].tobytes()
        if rows.dtype != RECORD or rows.ndim != 1 or rows["size"].sum() != len(data):
            raise ValueError("its records do not fit its labels")
        ends = np.cumsum(rows["size"]).tolist()
        return cls(rows, tuple(data[start:end] for start, end in zip([0, *ends], ends, strict=False)))


def set_labels(row: np.ndarray, labels: np.ndarray, copies: int) -> bytes:
    """Makes a RECORD describe these labels, and returns them packed."""
    data = pack(labels, copies)
    is_shown = np.bincount(labels.ravel(), minlength=256) > 0
    row["channels"] = np.where(is_shown, np.arange(256), VOID)
    row["size"] = len(data)
    return data
