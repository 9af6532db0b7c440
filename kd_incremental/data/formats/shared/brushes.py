"""The two ways in which Label Studio stores painted pixels: a brush's code, and a bitmask's picture."""

import base64
import math

import numpy as np

from kd_incremental.data.formats.shared.shapes import Size, coverage_of
from kd_incremental.data.io.images import Embedded


def bitmask_pixels(url: str, size: Size) -> np.ndarray:
    """Returns bool [height, width] from a bitmask's `imageDataURL`: a PNG in base64, which is opaque where painted."""
    _, _, encoded = url.rpartition(",")
    coverage = coverage_of(Embedded("a bitmask", base64.b64decode(encoded)))
    if coverage.shape != size:
        raise ValueError(f"a bitmask does not cover the image's {size[1]}x{size[0]} pixels")
    return coverage > coverage.max() // 2


def brush_pixels(code: list[int], size: Size) -> np.ndarray:
    """Returns bool [height, width] from the bytes of a brush's `rle`, which codes an RGBA picture as a stream of bits.

    The header gives the number of values, their bit depth, and four bit widths for the lengths of runs. Each run then
    says whether it repeats one value, which width its length has, that length, and its one or several values.
    """
    bits = _BitReader(bytes(map(int, code)))
    value_count = bits.take(32)
    depth = bits.take(5) + 1
    length_widths = [bits.take(4) + 1 for _ in range(4)]
    if value_count != 4 * size[0] * size[1] or depth != 8:
        raise ValueError(f"a brush's code does not cover the image's {size[1]}x{size[0]} pixels")
    rgba = np.zeros(value_count, np.uint8)
    filled = 0
    while filled < value_count:
        repeats_one_value = bits.take(1)
        length_width = length_widths[bits.take(2)]
        length = bits.take(length_width) + 1
        if repeats_one_value:
            rgba[filled : filled + length] = bits.take(depth)
        else:
            rgba[filled : filled + length] = [bits.take(depth) for _ in range(length)]
        filled += length
    alpha = rgba[3::4].reshape(size)
    return alpha > alpha.max() // 2


class _BitReader:
    """Reads unsigned numbers of any bit width from bytes, the highest bit first."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    def take(self, count: int) -> int:
        """Returns the number in the next `count` bits. Raises ValueError if there are not so many."""
        start = self._position
        end = start + count
        if end > 8 * len(self._data):
            raise ValueError("a brush's code ends early")
        self._position = end
        end_byte = math.ceil(end / 8)
        covering_bytes = int.from_bytes(self._data[start // 8 : end_byte])
        bits_after_end = 8 * end_byte - end
        return (covering_bytes >> bits_after_end) % (1 << count)
