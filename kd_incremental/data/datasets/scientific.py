"""What a user's folder needs if its images come from a microscope or a satellite: slices, and an intensity window."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.errors import InputError, grouped, listing
from kd_incremental.core.imaging import Imaging, Window, choose_window
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.images import needs_a_window, read_bands
from kd_incremental.data.io.opening import count_slices, slice_name, slice_of
from kd_incremental.data.samples import Pair, Sample

_IMAGES_LOOKED_AT = 16
_DEEP_SUFFIXES = (".tif", ".tiff", ".png", ".pgm")


class Depth(NamedTuple):
    """The fields of `Source` that have these names."""

    window: Window | None
    needs_window: bool


def each_slice(samples: Sequence[Sample]) -> list[Sample]:
    """Returns the samples with a pair for each slice in place of a pair of stacks.

    Raises InputError if an image and its mask have different numbers of slices.
    """
    result: list[Sample] = []
    problems = []
    for sample in samples:
        if not isinstance(sample, Pair) or len(sample.images) != 1 or not sample.masks:
            result.append(sample)
            continue
        slices = count_slices(sample.images[0])
        if other := next((path for path in sample.masks if count_slices(path) != slices), None):
            problems.append(f"{sample.images[0]}: has {slices} slices, and {other} has {count_slices(other)}")
        elif slices == 1:
            result.append(sample)
        else:
            result += [dataclasses.replace(sample, id=slice_name(sample.id, k), slice=k) for k in range(slices)]
    if problems:
        raise InputError(
            "A stack of several pages needs a stack of as many masks. If its pages are bands, save them as channels "
            f"or as samples of one image:{listing(grouped(problems))}"
        )
    return result


def window_for(samples: Sequence[Sample], config: DataConfig) -> Depth:
    """Returns the window that suits a few of the samples' images, unless the user has given one."""
    if config.intensity is not None:
        return Depth(None, False)
    imaging = Imaging.checked(None, config.bands)
    needed = []

    def looked_at() -> Iterator[np.ndarray]:
        for sample in evenly_spaced(samples, _IMAGES_LOOKED_AT):
            files = sample.images if isinstance(sample, Pair) else sample.files
            for path in [path for path in files if path.suffix.lower() in _DEEP_SUFFIXES][:1]:
                index = getattr(sample, "slice", None)
                with contextlib.suppress(InputError):  # It is reported when all the samples are read.
                    bands = read_bands(path if index is None else slice_of(path, index))
                    values = imaging.chosen_bands(bands.values, path)
                    needed.append(bool(needs_a_window(values)) or imaging.misfits(values))
                    yield values

    window = choose_window(looked_at())
    return Depth(window, 2 * sum(needed) >= len(needed) > 0)
