"""Tables as CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable


def csv_text(rows: Iterable[Iterable[object]], line_end: str = "\n") -> str:
    """Returns the rows as CSV. Names must have gone through `as_plain_text`."""
    text = io.StringIO()
    csv.writer(text, lineterminator=line_end).writerows(rows)
    return text.getvalue()


def as_plain_text(name: str) -> str:
    """Returns a name with an apostrophe before it, if a spreadsheet would otherwise run it as a formula."""
    is_formula = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r"))
    return f"'{name}" if is_formula else name
