"""COCO's run-length codes, checked before pycocotools sees them."""

import re
from typing import Any

from kd_incremental.data.formats.shared.shapes import Size

_BITS_PER_CHARACTER = 5


def checked_rle(rle: dict[str, Any], size: Size) -> dict[str, Any]:
    """Returns a COCO file's run-length code, compressed or not, in the compressed form that pycocotools decodes.

    Raises ValueError unless the runs cover the image exactly, since pycocotools would then touch stray memory.
    """
    from pycocotools import mask as coco

    height, width = size
    counts = rle["counts"]
    runs = _decompress(counts) if isinstance(counts, str) else [*map(int, counts)]
    if tuple(map(int, rle["size"])) != size or min(runs) < 0 or sum(runs) != height * width:
        raise ValueError(f"a run-length code does not cover the image's {width}x{height} pixels")
    return coco.frPyObjects({"size": [height, width], "counts": runs}, height, width)


def _decompress(text: str) -> list[int]:
    """Returns the run lengths in COCO's compressed `counts`.

    Each number ends with a character from `0` to `O`, after any from `P` to `o`. From the fourth number on, it is the
    difference from the run two places before.
    """
    if not re.fullmatch(r"(?:[P-o]{0,6}[0-O])++", text):
        raise ValueError("a run-length code is damaged")
    runs: list[int] = []
    for characters in re.findall(r"[P-o]*[0-O]", text):
        run = _signed_number(characters)
        if len(runs) > 2:
            run += runs[-2]
        runs.append(run)
    return runs


def _signed_number(characters: str) -> int:
    """Returns the number, in two's complement, of which each character holds five bits, the lowest first."""
    value = 0
    for position, character in enumerate(characters):
        bits = (ord(character) - ord("0")) % 2**_BITS_PER_CHARACTER
        value |= bits << (_BITS_PER_CHARACTER * position)
    bit_count = _BITS_PER_CHARACTER * len(characters)
    is_negative = value >> (bit_count - 1)
    return value - 2**bit_count if is_negative else value
