"""From a microscope's or a satellite's values, in any number of bands, to the 8-bit RGB that a model sees."""

import functools
import logging
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kd_incremental.core.errors import InputError

log = logging.getLogger(__name__)

Window = tuple[float, float]

HIGH_BYTE: Window = (0, 2**16)
"""The window of a model that has none of its own. It keeps the upper 8 bits of 16."""

_LEAST_LEVELS = 16
_OUTLYING_PERCENT = 0.01
_MOST_SAMPLES = 1_000_000


class Imaging(NamedTuple):
    """The values of `--intensity` and `--bands`, as a model keeps them."""

    intensity: Window | None = None
    """The values that become black and white. It applies to images of more than 8 bits."""
    bands: tuple[int, ...] | None = None
    """The one to three bands to use, counted from 1. By default the first three."""

    @classmethod
    def checked(cls, intensity: Iterable[float] | None, bands: Iterable[int] | None) -> "Imaging":
        """Returns what a user gave. Raises InputError if it cannot be used."""
        window = None if intensity is None else tuple(intensity)
        chosen = None if bands is None else tuple(bands)
        if window is not None and not (len(window) == 2 and all(map(math.isfinite, window)) and window[0] < window[1]):
            raise InputError(f"--intensity is LOW,HIGH: the values that become black and white; received {window}.")
        if chosen is not None and not (1 <= len(chosen) <= 3 and all(isinstance(k, int) and k > 0 for k in chosen)):
            raise InputError(
                f"--bands names one to three bands, counted from 1, as in --bands=4,3,2; received {chosen}."
            )
        return cls(window and (float(window[0]), float(window[1])), chosen)

    def filled_from(self, other: "Imaging") -> "Imaging":
        """Returns these settings, with the other's for each that is None."""
        return Imaging(self.intensity or other.intensity, self.bands or other.bands)

    def chosen_bands(self, values: np.ndarray, name: object) -> np.ndarray:
        """Returns the one to three bands to use of values [height, width, bands]. `name` is the image's, for errors."""
        if self.bands is None:
            return values[..., :3]
        if max(self.bands) > values.shape[2]:
            wanted = ",".join(map(str, self.bands))
            raise InputError(f"{name}: has {values.shape[2]} bands, too few for --bands={wanted}")
        return values[..., [band - 1 for band in self.bands]]

    def rgb(self, values: np.ndarray) -> np.ndarray:
        """Returns uint8 [height, width, 3] for the chosen bands. The last band fills the colours that have none."""
        if values.dtype != np.uint8:
            low, high = self.intensity or HIGH_BYTE
            levels = (values.astype(np.float32) - np.float32(low)) * np.float32(256 / (high - low))
            values = np.nan_to_num(levels.clip(0, 255), copy=False).astype(np.uint8)
        if values.shape[2] < 3:
            values = values[..., np.minimum(np.arange(3), values.shape[2] - 1)]
        return np.ascontiguousarray(values)

    def misfits(self, values: np.ndarray) -> bool:
        """Returns whether the window loses an image: it lies outside, or the high byte leaves it nearly flat."""
        if values.dtype == np.uint8:
            return False
        finite = _sample(values)
        if finite.size < 2 or finite.min() == finite.max():
            return False
        low, high = self.intensity or HIGH_BYTE
        if (low, high) == HIGH_BYTE and _span_without_hot_pixels(values) < _LEAST_LEVELS * 256:
            return True
        return bool(np.mean((finite < low) | (finite > high)) > 0.9)


def choose_window(images: Iterable[np.ndarray]) -> Window | None:
    """Returns a window for images [height, width, bands], or None if all of them have 8 bits.

    A median filter removes the hot pixels. The window spans what is left, and reaches a few deviations of the noise
    further, so that a rare bright object still stands out from it.
    """
    import scipy.ndimage  # Slow to import.

    smooth = []
    noise = []
    for values in images:
        if values.dtype != np.uint8:
            values = _without_filling(values.astype(np.float64))
            median = scipy.ndimage.median_filter(np.nan_to_num(values, nan=-np.inf), (3, 3, 1))
            smooth.append(_sample(median))
            noise.append(_sample(np.abs(values - median)))
    if not sum(map(len, smooth)):
        return None
    low, high = np.percentile(np.concatenate(smooth), [_OUTLYING_PERCENT, 100 - _OUTLYING_PERCENT])
    deviation = 1.5 * np.median(np.concatenate(noise))
    margin = max(4 * deviation, (high - low) / 20) or max(abs(high) / 100, 1)
    widest_span = max(np.ptp(values) for values in smooth if values.size)
    if 0 < widest_span < (high - low) * _LEAST_LEVELS / 256:
        log.warning(
            "The images differ in brightness far more than any one varies within itself, so each is nearly flat in "
            "an intensity window that fits them all. Bring them to a common exposure first."
        )
    digits = 2 - math.floor(math.log10(high - low + 2 * margin))  # Enough for a hundredth of the window.
    black = round(float(low - margin), digits) + 0.0  # Adding 0 turns -0 into 0.
    return black, round(float(high + margin), digits)


def window_text(window: Window) -> str:
    """Returns a window as `--intensity` takes it."""
    return ",".join(f"{value:.10g}" for value in window)


def _span_without_hot_pixels(values: np.ndarray) -> float:
    """Returns the brightest square of 2x2 pixels, by its darkest pixel, less the darkest square by its brightest."""
    if min(values.shape[:2]) < 2:
        return float(np.ptp(values))
    corners = [values[1:, 1:], values[1:, :-1], values[:-1, 1:], values[:-1, :-1]]
    return float(functools.reduce(np.minimum, corners).max()) - float(functools.reduce(np.maximum, corners).min())


def _sample(values: np.ndarray) -> np.ndarray:
    """Returns up to about a million of the finite values."""
    step = max(math.isqrt(values.size // _MOST_SAMPLES), 1)
    some = values[::step, ::step].ravel()
    return some[np.isfinite(some)]


def _without_filling(values: np.ndarray) -> np.ndarray:
    """Returns the values with NaN for an extreme one that lies far from all others, as a border's -9999 does."""
    distinct = np.unique(_sample(values))
    if len(distinct) < _LEAST_LEVELS:
        return values
    far = 5 * (distinct[-2] - distinct[1])
    is_filling = (values < distinct[1] - far) | (values > distinct[-2] + far)
    return np.where(is_filling, np.nan, values)
