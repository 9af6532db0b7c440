"""What is remembered of each counted image, so that its labels can be taken out again when it returns."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.classes import VOID
from kd_incremental.ridge.duplicates import NEW, SKETCH

MOST_LABEL_BYTES = 7000
# `channels` gives today's class for each stored value, so a merge rewrites no labels.
RECORD = np.dtype([("sketch", SKETCH), ("size", "<i4"), ("channels", "u1", 256), ("unasked", "?", VOID)])


def pack(labels: np.ndarray, copies: int = 1) -> bytes:
    """Labels in at most MOST_LABEL_BYTES. Those of a large or intricate mask keep only every few rows and columns.

    `copies` is how many times the image is in the sums.
    """
    for power in range(16):
        rows, columns = (_centres(side, 2**power) for side in labels.shape)
        data = bytes([power, copies]) + zlib.compress(labels.astype(np.uint8)[rows][:, columns].tobytes())
        if len(data) <= MOST_LABEL_BYTES:
            break
    return data


def unpack(data: bytes, shape: Sequence[int]) -> np.ndarray:
    step = 2 ** data[0]
    coarse = np.frombuffer(zlib.decompress(data[2:]), np.uint8).reshape(-(-shape[0] // step), -1)
    return coarse.repeat(step, 0).repeat(step, 1)[: shape[0], : shape[1]].astype(np.int32)


def _centres(side: int, step: int) -> np.ndarray:
    return np.minimum(np.arange(0, side, step) + step // 2, side - 1)


@dataclass(frozen=True)
class ImageRecords:
    records: np.ndarray
    """A RECORD for each image."""
    labels: tuple[bytes, ...]

    @classmethod
    def empty(cls) -> "ImageRecords":
        return cls(np.zeros(0, RECORD), ())

    def __len__(self) -> int:
        return len(self.records)

    def labels_of(self, place: int) -> np.ndarray:
        """What that image is counted with now, at the size at which it was first counted."""
        record = self.records[place]
        return record["channels"][unpack(self.labels[place], record["sketch"]["shape"])].astype(np.int32)

    def copies_of(self, place: int) -> int:
        return self.labels[place][1]

    def images_of(self, classes: int) -> list[int]:
        return [int((self.records["channels"] == channel).any(axis=1).sum()) for channel in range(classes)]

    def after(
        self, sketches: np.ndarray, places: np.ndarray, labels: Sequence[bytes], asked: np.ndarray
    ) -> "ImageRecords":
        """This memory with a round's images. `places` are from `recognise`, and `asked` marks the labelled classes."""
        new = places == NEW
        places = np.where(new, len(self) + np.cumsum(new) - 1, places)
        records = np.concatenate([self.records, np.zeros(new.sum(), RECORD)])
        every = [*self.labels, *[b""] * new.sum()]
        records["sketch"][len(self) :] = sketches[new]
        for place, data in zip(places, labels, strict=True):
            shown = np.bincount(np.frombuffer(zlib.decompress(data[2:]), np.uint8), minlength=256) > 0
            records["channels"][place] = np.where(shown, np.arange(256), VOID)
            records["size"][place] = len(data)
            records["unasked"][place, : len(asked)] &= ~asked
            every[place] = data
        return ImageRecords(records, tuple(every))

    def stored(self) -> Arrays:
        return {"records": self.records, "labels": np.frombuffer(b"".join(self.labels), np.uint8)}

    @classmethod
    def read(cls, arrays: Arrays) -> "ImageRecords":
        """Raises ValueError if the arrays do not fit together."""
        records = arrays["records"]
        data = arrays["labels"].tobytes()
        if records.dtype != RECORD or records.ndim != 1 or records["size"].sum() != len(data):
            raise ValueError("its records do not fit its labels")
        ends = np.cumsum(records["size"]).tolist()
        return cls(records, tuple(data[start:end] for start, end in zip([0, *ends], ends, strict=False)))
