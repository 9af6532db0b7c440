"""The checks that no single file can fail: they need all the masks of a data set."""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from kd_incremental.core.classes import VOID, Class, Color, is_background
from kd_incremental.core.errors import InputError, listing
from kd_incremental.core.parallel import cores, in_order
from kd_incremental.data.io.masks import PALETTE_ADVICE
from kd_incremental.data.samples import Decoded, Reading, Sample

Extra = TypeVar("Extra")


class Survey:
    """Takes note of each sample, and then gives one verdict."""

    def __init__(self, reading: Reading) -> None:
        self.problems: list[str] = []
        self._reading = reading
        self._remarks: collections.Counter[str] = collections.Counter()
        self._guessed: list[str] = []
        self._value_sets: set[frozenset[int]] = set()
        self._value_of: dict[Color, tuple[int, str]] = {}
        self._color_of: dict[int, tuple[Color, str]] = {}

    def checked(
        self, samples: Sequence[Sample], decode: Callable[[Sample], tuple[Decoded, Extra]], threads: int
    ) -> Iterator[tuple[Sample, Decoded, Extra]]:
        """Yields each sample that `decode` can read, with its results, in order. The others are noted as problems."""

        def attempt(sample: Sample) -> tuple[Decoded, Extra] | InputError:
            try:
                return decode(sample)
            except InputError as error:
                return error

        for sample, result in zip(samples, in_order(attempt, samples, min(cores(), threads)), strict=True):
            if isinstance(result, InputError):
                self.problems += str(result).splitlines()
            else:
                self._note(sample.id, result[0])
                yield sample, *result

    def _note(self, name: str, decoded: Decoded) -> None:
        counts = np.bincount(decoded.mask.ravel())
        self._value_sets.add(frozenset(np.flatnonzero(counts).tolist()))
        self._remarks.update(decoded.remarks)
        if decoded.orientation_guessed:
            self._guessed.append(name)
        for color, value in decoded.palette:
            if self._reading.encoding == "auto" and value != VOID:
                self._check_palette(name, color, value)

    def verdict(self) -> list[str]:
        """Raises InputError with every problem, or returns the warnings."""
        if self.problems:
            advice = "\n--void leaves values or colours out, and --class_list names another list of classes."
            if not self._reading.rules.names or not any(": unknown " in problem for problem in self.problems):
                advice = ""
            raise InputError(
                f"The data has {len(self.problems)} problems; nothing was changed:{listing(self.problems)}{advice}"
            )
        self._check_255()
        warnings = [f"{count} {text}" for text, count in self._remarks.items()]
        if self._guessed:
            warnings.append(
                f"{len(self._guessed)} images (such as {self._guessed[0]}) have an EXIF rotation that their masks fit "
                "either way. The masks are taken to match the images as a viewer shows them: confirm that with "
                "--mask_orientation=upright, or pass --mask_orientation=stored."
            )
        return warnings

    def _check_palette(self, name: str, color: Color, value: int) -> None:
        """Notes palettes that differ between files. Image editors do that, and the indices then mean nothing."""
        first, where = self._value_of.setdefault(color, (value, name))
        if first != value:
            self.problems.append(f"{name}: colour {color} is class {value}, but {first} in {where}; {PALETTE_ADVICE}")
        elif self._reading.rules.colors.get(color) != value and color != (value,) * 3:  # Those two confirm the value.
            other, where = self._color_of.setdefault(value, (color, name))
            if other != color:
                self.problems.append(f"{name}: value {value} is {color}, but {other} in {where}; {PALETTE_ADVICE}")

    def _check_255(self) -> None:
        """Refuses masks that look black and white, in which 255 may be the object and not void."""
        if self._reading.rules.void_is_certain:
            return
        black_and_white = any(VOID in values and values <= {0, VOID} for values in self._value_sets)
        if self._reading.rules.classes == 2:
            shown_as_void = any({1, VOID} <= values for values in self._value_sets)
        else:
            shown_as_void = any(values - {0, VOID} for values in self._value_sets)
        if self._reading.encoding == "auto" and black_and_white and not shown_as_void:
            raise InputError(
                "Masks hold only the values 0 and 255, so 255 may be class 1 or void. "
                "Pass --mask_encoding=binary for class 1, or --mask_encoding=index for void."
            )


def shift_warnings(classes: Sequence[Class], holds: np.ndarray) -> list[str]:
    """Warns of a heading read as a class, which moves the background off 0 and leaves the last class empty.

    `holds` is bool [images, classes].
    """
    return [
        f"The classes make {classes[0].name!r} mask value 0 and {item.name!r} value {item.id}, and no mask holds the "
        f"last, {classes[-1].name!r}. If the list begins with a heading, delete it: it shifts every label."
        for item in classes[1:]
        if is_background(item.name) and not holds[:, -1].any()
    ]
