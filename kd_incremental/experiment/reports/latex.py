"""Formatting a table as LaTeX: a document of its own, or a fragment for a paper. The best scores are bold."""

import re
import textwrap
from typing import NamedTuple

from kd_incremental.experiment.reports.filled_table import FilledTable

_MOST_COLUMNS_WITH_LEVEL_HEADINGS = 8
_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}
# pdflatex's fonts have ASCII and most of Latin-1.
_NOT_IN_PDFLATEX_FONTS = re.compile(r"[^ -~±À-ÏÑ-Ýß-ïñ-ýÿ]")


class _Rules(NamedTuple):
    """The commands for a tabular's horizontal lines."""

    top: str
    under_headings: str
    between_methods: str
    bottom: str


_PLAIN_RULES = _Rules(r"\hline", r"\hline", r"\hline", r"\hline")
_BOOKTABS_RULES = _Rules(r"\toprule", r"\midrule", r"\addlinespace", r"\bottomrule")


def as_latex(table: FilledTable) -> str:
    """Returns a whole document for pdflatex, with the caption and the table on one page that fits them."""
    width, height = _page_size(table)
    return "\n".join(
        [
            r"\documentclass{article}",
            rf"\usepackage[paperwidth={width:.0f}cm,paperheight={height:.0f}cm,margin=1cm]{{geometry}}",
            r"\usepackage{graphicx}",
            *_declare_missing_characters(table),
            r"\pagestyle{empty}",
            r"\begin{document}",
            rf"\raggedright{_escape(table.caption)}",
            r"\begin{center}",
            *_tabular(table, _PLAIN_RULES),
            r"\end{center}",
            r"\end{document}",
            "",
        ]
    )


def as_booktabs(table: FilledTable) -> str:
    r"""Returns a tabular to `\input` into a paper. Its caption is a comment, for the author to reword."""
    on_one_line = " ".join(table.caption.split())
    caption = textwrap.wrap(on_one_line, 110, initial_indent="% ", subsequent_indent="% ")
    packages = "booktabs,graphicx" if _has_rotated_headings(table) else "booktabs"
    return "\n".join([*caption, rf"% It needs \usepackage{{{packages}}}.", *_tabular(table, _BOOKTABS_RULES), ""])


def _page_size(table: FilledTable) -> tuple[float, float]:
    """Returns the width and height in centimetres of a page that holds the table, estimated from its characters."""
    headings, *body = table.cells()
    level_lines = body if _has_rotated_headings(table) else [headings, *body]
    longest_cells = [max(map(len, column)) for column in zip(*level_lines, strict=True)]
    table_width = sum(0.2 * characters + 0.45 for characters in longest_cells)
    width = min(max(table_width + 2, 18), 500)  # TeX cannot measure much more than five metres.
    height = 0.45 * len(body) + 11
    return width, height


def _declare_missing_characters(table: FilledTable) -> list[str]:
    """Returns preamble lines that make pdflatex print each character that its fonts lack as [U+XXXX].

    The names themselves stay as they are, so XeLaTeX and LuaLaTeX can still print them.
    """
    all_text = table.caption + "".join(cell for line in table.cells() for cell in line)
    missing = sorted(set(_NOT_IN_PDFLATEX_FONTS.findall(_escape(all_text))))
    if not missing:
        return []
    codes = [f"{ord(character):04X}" for character in missing]
    declarations = [rf"\DeclareUnicodeCharacter{{{code}}}{{{{[U+{code}]}}}}" for code in codes]
    return [r"\ifdefined\DeclareUnicodeCharacter", *declarations, r"\fi"]


def _tabular(table: FilledTable, rules: _Rules) -> list[str]:
    """Returns the lines of a `tabular` environment."""
    headings, *body = table.cells()
    label_columns = table.label_columns
    alignments = "l" * label_columns + "r" * len(table.columns)
    rotate = r"\rotatebox{90}" if _has_rotated_headings(table) else ""
    label_headings = [_escape(heading) for heading in headings[:label_columns]]
    score_headings = [rotate + _escape(heading) for heading in headings[label_columns:]]
    lines = [rf"\begin{{tabular}}{{{alignments}}}", rules.top]
    lines += [_line(label_headings + score_headings), rules.under_headings]

    methods_have_several_rows = label_columns > 1
    for number, (cells, row) in enumerate(zip(body, table.rows, strict=True)):
        begins_next_method = number > 0 and row.source == "ours"
        if methods_have_several_rows and begins_next_method:
            lines.append(rules.between_methods)
        escaped = [_escape(cell) for cell in cells[:label_columns]]
        for cell, value in zip(cells[label_columns:], row.values, strict=True):
            bold = r"\textbf" if value.is_best else ""
            escaped.append(bold + _escape(cell))
        lines.append(_line(escaped))
    return [*lines, rules.bottom, r"\end{tabular}"]


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _has_rotated_headings(table: FilledTable) -> bool:
    return len(table.columns) > _MOST_COLUMNS_WITH_LEVEL_HEADINGS


def _escape(text: str) -> str:
    """Returns LaTeX that prints the text as it is. It is in braces, so it can follow a command as its argument."""
    printable = (character if character.isprintable() else " " for character in text)
    return "{" + "".join(_ESCAPES.get(character, character) for character in printable) + "}"
