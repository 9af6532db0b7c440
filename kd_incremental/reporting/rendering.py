"""A table as text, Markdown, CSV, LaTeX and HTML. Names are escaped, so that they stay text in each."""

import csv
import html
import io
import re

from kd_incremental.reporting.console import aligned
from kd_incremental.reporting.filling import FilledTable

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
    lines, labels = table.cells(), _labels(table)
    means = [i for i, heading in enumerate(lines[0]) if i < labels or re.search(r"\bm(IoU|PA|CA)\b", heading)]
    if len(means) > labels:
        lines = [[line[i] for i in means] for line in lines]
    return f"{table.caption}\n\n{aligned(lines, labels)}\n"


def as_markdown(table: FilledTable) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", html.escape(text, quote=False))

    heading, *body = ([escape(cell) for cell in line] for line in table.cells())
    rule = ["---"] * _labels(table) + ["--:"] * len(table.columns)
    return f"{escape(table.caption)}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in (heading, rule, *body))


def as_csv(table: FilledTable) -> str:
    """One number in a cell, so the spread and the count of seeds get rows of their own."""

    def text(name: str) -> str:
        return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name  # Else a spreadsheet runs it.

    def number(value: float | str | None) -> str:
        return "" if value in (None, "-") else value if isinstance(value, str) else f"{value:.2f}"

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(["method", "source", *map(text, table.columns)])
    for row in table.rows:
        writer.writerow([text(row.label), row.source, *(number(value.mean) for value in row.values)])
        if any(value.seeds[1] > 1 for value in row.values):
            writer.writerow([text(row.label), "spread", *(number(value.spread) for value in row.values)])
            seeds = ("" if isinstance(value.mean, str) else value.seeds[0] for value in row.values)
            writer.writerow([text(row.label), "seeds", *seeds])
    writer.writerow(["", "caption", text(table.caption), *[""] * (len(table.columns) - 1)])
    return buffer.getvalue()


def as_latex(table: FilledTable) -> str:
    """A whole document for pdflatex, on a page that fits the table."""

    def escape(text: str) -> str:
        return "{" + "".join(_LATEX.get(c, c) if c.isprintable() else " " for c in text) + "}"

    heading, *body = table.cells()
    # The names stay text. pdflatex's fonts end at most of Latin-1, so it alone prints the others by number.
    beyond = set(re.findall(r"[^ -~±À-ÏÑ-Ýß-ïñ-ýÿ]", escape("".join([table.caption, *heading, *map("".join, body)]))))
    by_number = [rf"\DeclareUnicodeCharacter{{{code:04X}}}{{{{[U+{code:04X}]}}}}" for code in sorted(map(ord, beyond))]
    labels, turned = _labels(table), len(table.columns) > 8
    top = [
        rf"\rotatebox{{90}}{escape(cell)}" if turned and i >= labels else escape(cell) for i, cell in enumerate(heading)
    ]
    lines = [" & ".join(top) + r" \\"]
    for number, line in enumerate(body):
        if line[0] and (labels > 1 or not number):
            lines.append(r"\hline")
        lines.append(" & ".join(map(escape, line)) + r" \\")
    widths = (max(map(len, column)) for column in zip(*(body if turned else [heading, *body]), strict=True))
    width = min(max(sum(0.2 * characters + 0.45 for characters in widths) + 2, 18), 500)
    return "\n".join(
        [
            r"\documentclass{article}",
            rf"\usepackage[paperwidth={width:.0f}cm,paperheight={0.45 * len(body) + 11:.0f}cm,margin=1cm]{{geometry}}",
            r"\usepackage{graphicx}",
            *([r"\ifdefined\DeclareUnicodeCharacter", *by_number, r"\fi"] if beyond else ()),
            r"\pagestyle{empty}",
            r"\begin{document}",
            rf"\raggedright{escape(table.caption)}",
            r"\begin{center}",
            rf"\begin{{tabular}}{{{'l' * labels}{'r' * len(table.columns)}}}",
            r"\hline",
            *lines,
            r"\hline",
            r"\end{tabular}",
            r"\end{center}",
            r"\end{document}",
            "",
        ]
    )


def as_html(table: FilledTable) -> str:
    def line(cells: list[str], tag: str, source: str) -> str:
        styles = [' class="label"'] * _labels(table) + [""] * len(table.columns)
        inner = "".join(f"<{tag}{style}>{html.escape(cell)}</{tag}>" for cell, style in zip(cells, styles, strict=True))
        return f'<tr class="{source}">{inner}</tr>'

    heading, *body = table.cells()
    rows = "\n".join(line(cells, "td", row.source) for cells, row in zip(body, table.rows, strict=True))
    return (
        f"<p>{html.escape(table.caption)}</p>\n"
        f'<div class="scroll"><table>\n{line(heading, "th", "heading")}\n{rows}\n</table></div>'
    )
