"""A table as text, Markdown, CSV, LaTeX and HTML. Names are escaped, so that they stay text in each."""

import html
import re
import textwrap
from collections.abc import Sequence

from kd_incremental.core.console import aligned
from kd_incremental.core.csv_text import as_plain_text, csv_text
from kd_incremental.experiment.reports.claims import RULE, Verdict
from kd_incremental.experiment.reports.filling import FilledTable

_MOST_TERMINAL_COLUMNS = 12
_LATEX = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}


def _labels(table: FilledTable) -> int:
    """How many leading columns hold text."""
    return len(table.cells()[0]) - len(table.columns)


def as_text(table: FilledTable) -> str:
    """For a terminal: a table with a column for each class is cut down to its means."""
    lines = table.cells()
    labels = _labels(table)
    means = [i for i, heading in enumerate(lines[0]) if i < labels or re.search(r"\bm(IoU|PA|CA)\b", heading)]
    if len(means) > labels:
        lines = [[line[i] for i in means] for line in lines]
    if len(lines[0]) > max(len(lines), _MOST_TERMINAL_COLUMNS):  # Such as every method's means by step.
        lines = [list(column) for column in zip(*lines, strict=True)]
        labels = 1
    return f"{table.caption}\n\n{aligned(lines, labels)}\n"


def as_markdown(table: FilledTable) -> str:
    return f"{_markdown(table.caption)}\n\n{markdown_table(table.cells(), _labels(table))}"


def markdown_table(lines: Sequence[Sequence[str]], left: int = 1) -> str:
    """Returns headings and rows as a Markdown table. The first `left` columns are flush left."""
    heading, *body = ([_markdown(cell) for cell in line] for line in lines)
    rule = ["---"] * left + ["--:"] * (len(heading) - left)
    return "".join(f"| {' | '.join(line)} |\n" for line in (heading, rule, *body))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", html.escape(text, quote=False))


def as_csv(table: FilledTable) -> str:
    """One number in a cell, so the spread and the count of seeds get rows of their own."""

    def number(value: float | str | None) -> str:
        return "" if value in (None, "-") else value if isinstance(value, str) else f"{value:.2f}"

    lines: list[list[object]] = [["method", "source", *map(as_plain_text, table.columns)]]
    for row in table.rows:
        label = as_plain_text(row.label)
        lines.append([label, row.source, *(number(value.mean) for value in row.values)])
        if any(value.seeds[1] > 1 for value in row.values):
            lines.append([label, "spread", *(number(value.spread) for value in row.values)])
            lines.append([label, "seeds", *("" if isinstance(v.mean, str) else v.seeds[0] for v in row.values)])
    lines.append(["", "caption", as_plain_text(table.caption), *[""] * (len(table.columns) - 1)])
    return csv_text(lines)


def as_latex(table: FilledTable) -> str:
    """A whole document for pdflatex, on a page that fits the table."""
    heading, *body = table.cells()
    # The names stay text. pdflatex's fonts end at most of Latin-1, so it alone prints the others by number.
    text = _latex("".join([table.caption, *heading, *map("".join, body)]))
    beyond = set(re.findall(r"[^ -~±À-ÏÑ-Ýß-ïñ-ýÿ]", text))
    by_number = [rf"\DeclareUnicodeCharacter{{{code:04X}}}{{{{[U+{code:04X}]}}}}" for code in sorted(map(ord, beyond))]
    in_columns = zip(*(body if _has_turned_headings(table) else [heading, *body]), strict=True)
    widths = (max(map(len, column)) for column in in_columns)
    width = min(max(sum(0.2 * characters + 0.45 for characters in widths) + 2, 18), 500)
    return "\n".join(
        [
            r"\documentclass{article}",
            rf"\usepackage[paperwidth={width:.0f}cm,paperheight={0.45 * len(body) + 11:.0f}cm,margin=1cm]{{geometry}}",
            r"\usepackage{graphicx}",
            *([r"\ifdefined\DeclareUnicodeCharacter", *by_number, r"\fi"] if beyond else ()),
            r"\pagestyle{empty}",
            r"\begin{document}",
            rf"\raggedright{_latex(table.caption)}",
            r"\begin{center}",
            *_tabular(table, rules=(r"\hline",) * 4),
            r"\end{center}",
            r"\end{document}",
            "",
        ]
    )


def as_booktabs(table: FilledTable) -> str:
    """A tabular to `\\input` into a paper. Its caption is a comment, for the author to word."""
    caption = textwrap.wrap(" ".join(table.caption.split()), 110, initial_indent="% ", subsequent_indent="% ")
    packages = "booktabs,graphicx" if _has_turned_headings(table) else "booktabs"
    tabular = _tabular(table, rules=(r"\toprule", r"\midrule", r"\addlinespace", r"\bottomrule"))
    return "\n".join([*caption, rf"% It needs \usepackage{{{packages}}}.", *tabular, ""])


def _tabular(table: FilledTable, rules: tuple[str, ...]) -> list[str]:
    """The lines of a tabular. `rules` go on top, under the headings, between two methods, and at the bottom."""
    top, under_headings, between_methods, bottom = rules
    heading, *body = table.cells()
    labels = _labels(table)
    turn = r"\rotatebox{90}" if _has_turned_headings(table) else ""
    headings = [*map(_latex, heading[:labels]), *(turn + _latex(cell) for cell in heading[labels:])]
    lines = [rf"\begin{{tabular}}{{{'l' * labels}{'r' * len(table.columns)}}}", top]
    lines += [" & ".join(headings) + r" \\", under_headings]
    for number, (cells, row) in enumerate(zip(body, table.rows, strict=True)):
        if number and labels > 1 and row.source == "ours":
            lines.append(between_methods)
        scores = zip(cells[labels:], row.values, strict=True)
        figures = [(r"\textbf" if value.is_best else "") + _latex(cell) for cell, value in scores]
        lines.append(" & ".join([*map(_latex, cells[:labels]), *figures]) + r" \\")
    return [*lines, bottom, r"\end{tabular}"]


def _has_turned_headings(table: FilledTable) -> bool:
    return len(table.columns) > 8


def _latex(text: str) -> str:
    return "{" + "".join(_LATEX.get(c, c) if c.isprintable() else " " for c in text) + "}"


def as_html(table: FilledTable) -> str:
    heading, *body = table.cells()
    lines = [_html_row(heading, "th", "heading", _labels(table))]
    lines += [_html_row(cells, "td", row.source, _labels(table)) for cells, row in zip(body, table.rows, strict=True)]
    return _html_table(table.caption, lines)


def _html_row(cells: Sequence[str], tag: str, style: str, left: int) -> str:
    starts = [f'<{tag} class="label">'] * left + [f"<{tag}>"] * (len(cells) - left)
    inner = "".join(f"{start}{html.escape(cell)}</{tag}>" for start, cell in zip(starts, cells, strict=True))
    return f'<tr class="{style}">{inner}</tr>'


def _html_table(caption: str, rows: Sequence[str]) -> str:
    return "\n".join([f"<p>{html.escape(caption)}</p>", '<div class="scroll"><table>', *rows, "</table></div>"])


def verdicts_as_text(verdicts: Sequence[Verdict]) -> str:
    """For a terminal: each claim on a line of its own, above its differences."""
    heading, *rows = _verdict_cells(verdicts)
    first, *lines = aligned([cells[1:] for cells in (heading, *rows)]).splitlines()
    text = [RULE, "", f"  {first}"]
    for cells, line in zip(rows, lines, strict=True):
        text += [cells[0], f"  {line}"] if cells[0] else [f"  {line}"]
    return "\n".join([*text, ""])


def verdicts_as_markdown(verdicts: Sequence[Verdict]) -> str:
    return markdown_table(_verdict_cells(verdicts), left=2)


def verdicts_as_html(verdicts: Sequence[Verdict]) -> str:
    heading, *rows = _verdict_cells(verdicts)
    lines = [_html_row(heading, "th", "heading", left=2)]
    lines += [_html_row(cells, "td", "ours" if cells[0] else "more", left=2) for cells in rows]
    return _html_table(RULE, lines)


def _verdict_cells(verdicts: Sequence[Verdict]) -> list[list[str]]:
    """The headings, and a row for each verdict. A claim is spelled out in its first row."""
    lines = [["Claim", "Difference", "Published", "Ours", "Verdict"]]
    for before, verdict in zip([None, *verdicts], verdicts, strict=False):
        claim = "" if before and before.claim == verdict.claim else verdict.claim
        ours = f"{verdict.mean:+.1f}"
        if verdict.standard_error is not None:
            ours += f" ± {verdict.standard_error:.1f} ({verdict.runs} runs)"
        lines.append([claim, verdict.difference, f"{verdict.published:+.1f}", ours, verdict.word])
    return lines
