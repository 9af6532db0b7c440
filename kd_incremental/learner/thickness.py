"""How thick labelled things are. A strip's thickness is twice its area over its outline, and a disc's its radius."""

import numpy as np

from kd_incremental.core.classes import VOID


class Thickness:
    """Measures each label over several masks, which may differ in size."""

    def __init__(self) -> None:
        self.sides: list[int] = []
        """Each mask's longer side."""
        self._areas = np.zeros(256)
        self._outlines = np.zeros(256)

    def add(self, labels: np.ndarray) -> None:
        """Takes in a mask [height, width]. Lengths are in shares of its longer side."""
        side = max(labels.shape)
        self.sides.append(side)
        self._areas += np.bincount(labels.ravel(), minlength=256) / side**2
        for first, second in ((labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])):
            is_edge = first != second
            self._outlines += np.bincount(np.concatenate([first[is_edge], second[is_edge]]), minlength=256) / side

    def by_value(self) -> dict[int, float]:
        """Returns the thickness of each label that has an outline, as a share of a mask's longer side."""
        outlined = np.flatnonzero(self._outlines[:VOID]).tolist()
        return {value: float(2 * self._areas[value] / self._outlines[value]) for value in outlined}
