"""COCO's run-length codes, checked before pycocotools sees them."""

import re
from typing import Any

from kd_incremental.data.formats.shared.outlines import Size


def checked_code(code: dict[str, Any], size: Size) -> dict[str, Any]:
    """Checks that a code's runs cover the image exactly. If they do not, pycocotools touches stray memory."""
    from pycocotools import mask as coco

    counts = code["counts"]
    runs = _runs_of(counts) if isinstance(counts, str) else [*map(int, counts)]
    if tuple(map(int, code["size"])) != size or min(runs) < 0 or sum(runs) != size[0] * size[1]:
        raise ValueError(f"a run-length code does not cover the image's {size[1]}x{size[0]} pixels")
    return coco.frPyObjects({"size": list(size), "counts": runs}, *size)


def _runs_of(text: str) -> list[int]:
    """Decodes the run lengths: five bits a character, lowest first; from the fourth on, less the last run but one."""
    if not re.fullmatch(r"(?:[P-o]{0,6}[0-O])++", text):
        raise ValueError("a run-length code is damaged")
    runs: list[int] = []
    for number in re.findall(r"[P-o]*[0-O]", text):
        value = sum(((ord(character) - 48) & 31) << 5 * place for place, character in enumerate(number))
        value -= ((ord(number[-1]) - 48) & 16) << (5 * len(number) - 4)
        runs.append(value + (runs[-2] if len(runs) > 2 else 0))
    return runs
