"""What some of a round's images add to the statistics. Increments add up, across groups and across workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kd_incremental.core.arrays import Arrays

GROUP = 128
"""The images that are measured together. It is fixed, since it decides the order of the sums and so their last bits."""
_PER_IMAGE = ("places", "sizes", "entries")


@dataclass
class Increment:
    """What some images add to the statistics."""

    sums: Arrays = field(default_factory=dict)
    """Arrays that add up, such as the change of the Gram matrix."""
    entries: dict[int, bytes] = field(default_factory=dict)
    """By each image's place in the round: its new record, followed by its packed labels."""

    def __add__(self, other: "Increment") -> "Increment":
        sums = {name: self.sums.get(name, 0) + value for name, value in other.sums.items()}
        return Increment(self.sums | sums, self.entries | other.entries)

    def across_workers(self, group: Sequence[int], total: Callable[[np.ndarray], np.ndarray]) -> "Increment":
        """Returns the whole increment of a group, of which this is one worker's part.

        `total` sums an array over the workers. Each puts its own entries into an array that has room for all.
        """
        sizes = total(np.array([len(self.entries.get(place, b"")) for place in group]))
        ours = b"".join(self.entries.get(place, bytes(int(size))) for place, size in zip(group, sizes, strict=True))
        entries = total(np.frombuffer(ours, np.uint8)).astype(np.uint8)
        sums = {name: total(value) for name, value in self.sums.items()}
        return Increment.from_arrays(sums | {"places": np.array(group), "sizes": sizes, "entries": entries})

    def arrays(self) -> Arrays:
        """Returns it as plain arrays, for a checkpoint or another worker."""
        return self.sums | {
            "places": np.array(list(self.entries), np.int64),
            "sizes": np.array([*map(len, self.entries.values())], np.int64),
            "entries": np.frombuffer(b"".join(self.entries.values()), np.uint8),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Increment":
        pieces = np.split(arrays["entries"], np.cumsum(arrays["sizes"]))
        entries = {int(place): piece.tobytes() for place, piece in zip(arrays["places"], pieces, strict=False)}
        sums = {name: value for name, value in arrays.items() if name not in _PER_IMAGE}
        return cls(sums, {place: entry for place, entry in entries.items() if entry})


def groups(places: Sequence[int]) -> list[Sequence[int]]:
    """Returns the places in groups of GROUP, in order."""
    return [places[start : start + GROUP] for start in range(0, len(places), GROUP)]
