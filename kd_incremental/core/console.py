"""The tables that `train` and `evaluate` print."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

MEANS = {"miou_old": "mIoU old", "miou_new": "mIoU new", "miou": "mIoU", "mpa": "mPA", "mca": "mCA"}


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Rows as columns of text. The first `left` columns are flush left, the others flush right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(place: int, cell: str) -> str:
        gap = " " * (widths[place] - _width(cell))
        return cell + gap if place < left else gap + cell

    return "\n".join("  ".join(padded(*entry) for entry in enumerate(row)).rstrip() for row in rows)


def _width(text: str) -> int:
    """In a terminal's columns."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def scores_table(results: Mapping[str, Mapping[str, Any]]) -> str:
    """A column for each result: the IoU of each class, then the means."""

    def cell(scores: Mapping[str, Any], name: str, undefined: str) -> str:
        return "-" if name not in scores else undefined if scores[name] is None else f"{scores[name]:.1f}"

    classes = dict.fromkeys(name for metrics in results.values() for name in metrics["classes"])
    rows = [["IoU (%)", *results]]
    rows += [[name, *(cell(metrics["iou"], name, "not measured") for metrics in results.values())] for name in classes]
    rows.append([""] * len(rows[0]))
    rows += [[label, *(cell(metrics, key, "-") for metrics in results.values())] for key, label in MEANS.items()]
    return aligned(rows)
