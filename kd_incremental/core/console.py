"""The tables that `train` and `evaluate` print."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

MEANS = {"miou_old": "mIoU old", "miou_new": "mIoU new", "miou": "mIoU", "mpa": "mPA", "mca": "mCA"}
"""The heading of each mean, by its key in metrics.json."""


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Returns the rows as text in aligned columns. The first `left` columns are flush left, the others flush right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = []
        for column, cell in enumerate(row):
            padding = " " * (widths[column] - _width(cell))
            cells.append(cell + padding if column < left else padding + cell)
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def _width(text: str) -> int:
    """Returns how many columns of a terminal the text fills."""
    width = 0
    for character in text:
        if not unicodedata.combining(character):
            is_wide = unicodedata.east_asian_width(character) in ("W", "F")
            width += 2 if is_wide else 1
    return width


def scores_table(results: Mapping[str, Mapping[str, Any]]) -> str:
    """Returns a table of each class's IoU and then the means. `results` gives each column's metrics, by its heading."""
    classes = dict.fromkeys(name for metrics in results.values() for name in metrics["classes"])
    rows = [["IoU (%)", *results]]
    for name in classes:
        cells = [_score_text(metrics["iou"], name, if_undefined="not measured") for metrics in results.values()]
        rows.append([name, *cells])
    blank_row = [""] * (1 + len(results))
    rows.append(blank_row)
    for key, label in MEANS.items():
        cells = [_score_text(metrics, key, if_undefined="-") for metrics in results.values()]
        rows.append([label, *cells])
    return aligned(rows)


def _score_text(scores: Mapping[str, Any], name: str, if_undefined: str) -> str:
    """Returns a score with one decimal, a dash if it is absent, or `if_undefined` if it is None."""
    if name not in scores:
        return "-"
    if scores[name] is None:
        return if_undefined
    return f"{scores[name]:.1f}"
