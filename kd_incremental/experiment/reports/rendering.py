"""Formatting a table as text, Markdown, CSV and HTML. Names are escaped, so that they stay plain text in each."""

import html
import re
from collections.abc import Sequence

from kd_incremental.core.console import aligned
from kd_incremental.core.csv_text import as_plain_text, csv_text
from kd_incremental.experiment.reports.filled_table import NOT_APPLICABLE, FilledTable
from kd_incremental.experiment.reports.latex import as_booktabs, as_latex

_MOST_TERMINAL_COLUMNS = 12
_HEADING_OF_A_MEAN = re.compile(r"\bm(IoU|PA|CA)\b")
_MARKDOWN_MARKUP = re.compile(
    r"""
    [\\`*\[\]|~$]
    | (?<![^\W_])_ | _(?![^\W_])  # An underscore, except between two letters or digits as in E_F.
    """,
    re.VERBOSE,
)


def as_text(table: FilledTable) -> str:
    """Returns the caption and the table for a terminal. If there are columns of means, the others are left out."""
    lines = table.cells()
    label_columns = table.label_columns
    kept = [i for i, heading in enumerate(lines[0]) if i < label_columns or _HEADING_OF_A_MEAN.search(heading)]
    if len(kept) > label_columns:
        lines = [[line[i] for i in kept] for line in lines]
    is_too_wide = len(lines[0]) > max(len(lines), _MOST_TERMINAL_COLUMNS)  # Such as every method's means by step.
    if is_too_wide:
        transposed = list(zip(*lines, strict=True))
        return f"{table.caption}\n\n{aligned(transposed)}\n"
    return f"{table.caption}\n\n{aligned(lines, label_columns)}\n"


def as_markdown(table: FilledTable) -> str:
    """Returns the caption and the table in Markdown."""
    return f"{_escape_markdown(table.caption)}\n\n{markdown_table(table.cells(), table.label_columns)}"


def markdown_table(lines: Sequence[Sequence[str]], left: int = 1) -> str:
    """Returns headings and rows as a Markdown table. The first `left` columns are flush left."""
    headings, *body = ([_escape_markdown(cell) for cell in line] for line in lines)
    alignments = ["---"] * left + ["--:"] * (len(headings) - left)
    return "".join(f"| {' | '.join(line)} |\n" for line in (headings, alignments, *body))


def _escape_markdown(text: str) -> str:
    without_tags = html.escape(text, quote=False)
    return _MARKDOWN_MARKUP.sub(r"\\\g<0>", without_tags)


def as_csv(table: FilledTable) -> str:
    """Returns the table as CSV, with the caption in its last row.

    A cell holds one number, so with several seeds the spread and the number of seeds get rows of their own.
    """
    lines: list[list[object]] = [["method", "source", *map(as_plain_text, table.columns)]]
    for row in table.rows:
        label = as_plain_text(row.label)
        means = [_csv_number(value.mean) for value in row.values]
        lines.append([label, row.source, *means])
        if any(value.seeds.planned > 1 for value in row.values):
            spreads = [_csv_number(value.spread) for value in row.values]
            seeds = ["" if isinstance(value.mean, str) else value.seeds.scored for value in row.values]
            lines.append([label, "spread", *spreads])
            lines.append([label, "seeds", *seeds])
    padding = [""] * (len(table.columns) - 1)
    lines.append(["", "caption", as_plain_text(table.caption), *padding])
    return csv_text(lines)


def _csv_number(value: float | str | None) -> str:
    """Returns a number with two decimals, the word that stands in for one, or nothing where none applies."""
    if value is None or value == NOT_APPLICABLE.mean:
        return ""
    return value if isinstance(value, str) else f"{value:.2f}"


def as_html(table: FilledTable) -> str:
    """Returns the caption and the table as a part of report.html. Each row's CSS class is its source."""
    headings, *body = table.cells()
    rows = [html_row(headings, "th", "heading", table.label_columns)]
    for cells, row in zip(body, table.rows, strict=True):
        rows.append(html_row(cells, "td", row.source, table.label_columns))
    return html_table(table.caption, rows)


def html_row(cells: Sequence[str], tag: str, css_class: str, left: int) -> str:
    """Returns a `<tr>` whose cells have the `tag` "th" or "td". The first `left` are flush left."""
    parts = []
    for column, cell in enumerate(cells):
        attributes = ' class="label"' if column < left else ""
        parts.append(f"<{tag}{attributes}>{html.escape(cell)}</{tag}>")
    return f'<tr class="{css_class}">{"".join(parts)}</tr>'


def html_table(caption: str, rows: Sequence[str]) -> str:
    """Returns a caption, and below it rows from `html_row` in a table that scrolls sideways."""
    return "\n".join([f"<p>{html.escape(caption)}</p>", '<div class="scroll"><table>', *rows, "</table></div>"])


TABLE_FILES = {".md": as_markdown, ".csv": as_csv, ".tex": as_latex, "_booktabs.tex": as_booktabs}
"""The files that a report writes for each table: how the name ends, and the function that gives the content."""
