"""Formatting the verdicts on the paper's claims as text, Markdown and HTML. Each begins with the rule behind them."""

from collections.abc import Sequence

from kd_incremental.core.console import aligned
from kd_incremental.experiment.reports.claims import RULE, Verdict
from kd_incremental.experiment.reports.rendering import html_row, html_table, markdown_table


def as_text(verdicts: Sequence[Verdict]) -> str:
    """Returns the verdicts for a terminal, with each claim on a line of its own above its differences."""
    headings, *rows = _cells(verdicts)
    claims = [claim for claim, *_ in rows]
    without_claims = [rest for _, *rest in (headings, *rows)]
    heading_line, *row_lines = aligned(without_claims).splitlines()
    lines = [RULE, "", f"  {heading_line}"]
    for claim, line in zip(claims, row_lines, strict=True):
        if claim:
            lines.append(claim)
        lines.append(f"  {line}")
    return "\n".join([*lines, ""])


def as_markdown(verdicts: Sequence[Verdict]) -> str:
    """Returns the content of claims.md."""
    return f"{RULE}\n\n{markdown_table(_cells(verdicts), left=2)}"


def as_html(verdicts: Sequence[Verdict]) -> str:
    """Returns the verdicts as a part of report.html."""
    headings, *rows = _cells(verdicts)
    lines = [html_row(headings, "th", "heading", left=2)]
    for claim, *rest in rows:
        css_class = "ours" if claim else "more"  # "ours" draws a line above the row.
        lines.append(html_row([claim, *rest], "td", css_class, left=2))
    return html_table(RULE, lines)


def _cells(verdicts: Sequence[Verdict]) -> list[list[str]]:
    """Returns the headings and a row for each verdict. A claim is written out only in the first of its rows."""
    lines = [["Claim", "Difference", "Published", "Ours", "Verdict"]]
    previous_claim = None
    for verdict in verdicts:
        claim = "" if verdict.claim == previous_claim else verdict.claim
        previous_claim = verdict.claim
        ours = f"{verdict.mean:+.1f}"
        if verdict.standard_error is not None:
            ours += f" ± {verdict.standard_error:.1f} ({verdict.runs} runs)"
        lines.append([claim, verdict.difference, f"{verdict.published:+.1f}", ours, verdict.word])
    return lines
