"""The checks that need all the masks of a data set, and one report of the problems of all its samples."""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from kd_incremental.core.classes import VOID, Class, Color, is_background
from kd_incremental.core.errors import InputError, grouped, listing
from kd_incremental.core.imaging import HIGH_BYTE, window_text
from kd_incremental.core.parallel import cores, in_order
from kd_incremental.data.io.images import MISFIT
from kd_incremental.data.io.masks import PALETTE_ADVICE
from kd_incremental.data.samples import Decoded, Reading, Sample

Extra = TypeVar("Extra")


class Survey:
    """Collects problems and warnings while `checked` decodes samples. `verdict` then reports them all at once."""

    def __init__(self, reading: Reading) -> None:
        self.problems: list[str] = []
        self._reading = reading
        self._remarks: collections.Counter[str] = collections.Counter()
        self._ids_with_guessed_orientation: list[str] = []
        self._value_sets: collections.Counter[frozenset[int]] = collections.Counter()  # The masks that hold each.
        self._white_on_black = 0
        # What the palettes have shown so far, each with the id of the first sample that showed it.
        self._value_of_color: dict[Color, tuple[int, str]] = {}
        self._color_of_value: dict[int, tuple[Color, str]] = {}

    def checked(
        self, samples: Sequence[Sample], decode: Callable[[Sample], tuple[Decoded, Extra]], threads: int
    ) -> Iterator[tuple[Sample, Decoded, Extra]]:
        """Decodes samples in parallel, and yields the readable ones in order. The others are noted as problems.

        Args:
            samples: The samples to decode.
            decode: Returns a decoded sample, and anything else that the caller wants computed on the same thread.
            threads: The most threads to use.

        Yields:
            A sample, followed by the two results of `decode`.
        """

        def attempt(sample: Sample) -> tuple[Decoded, Extra] | InputError:
            try:
                return decode(sample)
            except InputError as error:
                return error

        results = in_order(attempt, samples, min(cores(), threads))
        for sample, result in zip(samples, results, strict=True):
            if isinstance(result, InputError):
                self.problems += str(result).splitlines()
            else:
                decoded, extra = result
                self._record(sample.id, decoded)
                yield sample, decoded, extra

    def _record(self, sample_id: str, decoded: Decoded) -> None:
        """Keeps what `verdict` needs to know about one sample."""
        pixel_counts = np.bincount(decoded.mask.ravel())
        values = frozenset(np.flatnonzero(pixel_counts).tolist())
        self._value_sets[values] += 1
        if values == {0, VOID} and pixel_counts[VOID] < pixel_counts[0] and not self._reading.rules.void_is_certain:
            self._white_on_black += 1
        self._remarks.update(decoded.remarks)
        if decoded.orientation_guessed:
            self._ids_with_guessed_orientation.append(sample_id)
        for color, value in decoded.palette:
            if self._reading.encoding == "auto" and value != VOID:
                self._check_palette(sample_id, color, value)

    def verdict(self) -> list[str]:
        """Returns the warnings about the samples seen so far. If any had a problem, raises InputError with them all."""
        if self.problems:
            advice = ""
            if self._reading.rules.names and any(": unknown " in problem for problem in self.problems):
                advice = "\n--void leaves values or colours out, and --class_list names another list of classes."
            raise InputError(
                f"The data has {len(self.problems)} problems; nothing was changed:"
                f"{listing(grouped(self.problems))}{advice}"
            )
        self._check_meaning_of_255()
        misfits = self._remarks[f"images have {MISFIT}."]
        if 2 * misfits > self._value_sets.total():
            window = window_text(self._reading.imaging.intensity or HIGH_BYTE)
            raise InputError(f"{misfits} images have {MISFIT}. Its range is now {window}. Nothing was changed.")
        warnings = [f"{count} {text}" for text, count in self._remarks.items()]
        if 2 * self._white_on_black > self._value_sets.total() and self._reading.encoding == "auto":
            warnings.append(
                f"{self._white_on_black} masks hold only 0 and a little 255, and 255 is void. If it marks an object, "
                "give it a line such as `255,crack` in a --class_list. --mask_encoding=index confirms that it is void."
            )
        guessed = self._ids_with_guessed_orientation
        if guessed:
            warnings.append(
                f"{len(guessed)} images (such as {guessed[0]}) have an EXIF rotation that their masks fit "
                "either way. The masks are taken to match the images as a viewer shows them: confirm that with "
                "--mask_orientation=upright, or pass --mask_orientation=stored."
            )
        return warnings

    def _check_palette(self, sample_id: str, color: Color, value: int) -> None:
        """Notes a problem if an earlier mask's palette gave this colour another value, or this value another colour.

        Image editors reorder palettes, and the indices then mean nothing.
        """
        first_value, first_id = self._value_of_color.setdefault(color, (value, sample_id))
        if first_value != value:
            self.problems.append(
                f"{sample_id}: colour {color} is class {value}, but {first_value} in {first_id}; {PALETTE_ADVICE}"
            )
            return
        is_class_color = self._reading.rules.colors.get(color) == value
        is_value_as_grey = color == (value, value, value)
        if is_class_color or is_value_as_grey:  # Either confirms the value.
            return
        first_color, first_id = self._color_of_value.setdefault(value, (color, sample_id))
        if first_color != color:
            self.problems.append(
                f"{sample_id}: value {value} is {color}, but {first_color} in {first_id}; {PALETTE_ADVICE}"
            )

    def _check_meaning_of_255(self) -> None:
        """Raises InputError if masks look black and white, so that 255 may be the object and not void."""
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
    """Returns a warning if the class list seems to begin with a heading, which shifts every label by one.

    The signs are a background that is not the first class, and a last class that no mask holds.

    Args:
        classes: The data's classes.
        holds: bool [images, classes], whether each image's mask holds each class.
    """
    return [
        f"The classes make {classes[0].name!r} mask value 0 and {item.name!r} value {item.id}, and no mask holds the "
        f"last, {classes[-1].name!r}. If the list begins with a heading, delete it: it shifts every label."
        for item in classes[1:]
        if is_background(item.name) and not holds[:, -1].any()
    ]
