"""Writing every table and figure of a folder of runs, and one page that holds them all."""

import base64
import collections
import html
import logging
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic, read_json, write_text
from kd_incremental.core.model_spec import check_format
from kd_incremental.experiment.manifest import MANIFESTS, FigureGroup, Manifest, runs_of
from kd_incremental.experiment.reports import claims, rendering, verdict_tables
from kd_incremental.experiment.reports.departures import weights_notes
from kd_incremental.experiment.reports.figures import draw_group
from kd_incremental.experiment.reports.filled_table import FilledTable
from kd_incremental.experiment.reports.filling import fill
from kd_incremental.experiment.reports.fonts import able_to_draw
from kd_incremental.experiment.reports.loose_runs import manifest_of_loose_runs
from kd_incremental.experiment.reports.results import Results

log = logging.getLogger(__name__)

_TRUETYPE = 42  # A value of pdf.fonttype. Publishers refuse Matplotlib's usual Type 3 fonts.
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em; color: #222; }
p, figcaption { max-width: 70em; } nav a { margin-right: .7em; display: inline-block; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 2px 7px; text-align: right; white-space: nowrap; } .label { text-align: left; }
tr.ours { border-top: 1px solid #ccc; } tr.published { color: #666; } tr.difference, tr.gain { color: #25a; }
figure { margin: 1.5em 0; } img { max-width: 100%; }
"""


class _ReportedTable(NamedTuple):
    experiment: str
    table: FilledTable


def write_report(runs: Path, output_dir: Path, show: Collection[str] | None = None) -> str:
    """Writes each table and figure into a file of its own, and all of them into report.html.

    Args:
        runs: The `--output_dir` of `reproduce`, or a folder that is or holds runs of `train`.
        output_dir: The folder to write to.
        show: The names of the experiments whose tables to return, or None for all.

    Returns:
        Those tables as text for a terminal, followed by any verdicts on the paper's claims.

    Raises:
        InputError: If `runs` holds neither a manifest nor a run.
    """
    results = Results(runs)
    manifests = _read_manifests(results)
    tables = _filled_tables(manifests, results)
    if not tables:
        raise InputError(f"Found no runs in {runs}. Give the --output_dir of `reproduce` or `train`.")

    sections = {}  # The page's HTML, by heading.
    for _, table in tables:
        for ending, render in rendering.TABLE_FILES.items():
            write_text(output_dir / f"table_{table.number}{ending}", render(table))
        sections[f"Table {table.number}"] = rendering.as_html(table)
    for group in _merged_figure_groups(manifests.values()):
        figures = _write_figures(group, results, output_dir)
        if figures:
            sections[group["title"]] = figures
    verdicts = _write_claims(manifests.values(), results, output_dir)
    if verdicts:
        sections["The paper's claims"] = verdict_tables.as_html(verdicts)
    write_text(output_dir / "report.html", _page(sections))
    log.info("Wrote %d tables, the figures and %s", len(tables), output_dir / "report.html")

    texts = [rendering.as_text(table) for experiment, table in tables if show is None or experiment in show]
    if verdicts:
        texts.append(verdict_tables.as_text(verdicts))
    return "\n".join(texts)


def _read_manifests(results: Results) -> dict[str, Manifest]:
    """Returns each experiment's manifest by its name, and under "" one for the runs that belong to no experiment."""
    manifests = {}
    for file in sorted((results.root / MANIFESTS).glob("[!.]*.json")):  # A half-written file begins with a dot.
        check_format(read_json(file, ("format",))["format"], file)
        manifests[file.stem] = read_json(file, ("tables", "figures"))
    manifests[""] = manifest_of_loose_runs(results)
    return manifests


def _filled_tables(manifests: dict[str, Manifest], results: Results) -> list[_ReportedTable]:
    """Returns every table with its numbers, in the order 1, 2, ..., 10, ..., S1, ..."""
    tables = []
    for experiment, manifest in manifests.items():
        tables += [_ReportedTable(experiment, fill(table, results)) for table in manifest["tables"]]
    return sorted(tables, key=lambda entry: _with_padded_numbers(entry.table.number))


def _with_padded_numbers(text: str) -> str:
    return re.sub(r"\d+", lambda digits: digits.group().zfill(4), text)


def _write_claims(manifests: Iterable[Manifest], results: Results, output_dir: Path) -> list[claims.Verdict]:
    """Returns the verdicts that the tables' runs allow. Writes them to claims.md, or removes that if there are none."""
    runs_by_table = {}
    for manifest in manifests:
        for table in manifest["tables"]:
            runs = map(results.finished, runs_of(table))
            runs_by_table[table["number"]] = [run for run in runs if run is not None]
    verdicts = claims.judge(runs_by_table)
    if verdicts:
        write_text(output_dir / "claims.md", verdict_tables.as_markdown(verdicts))
    else:
        (output_dir / "claims.md").unlink(missing_ok=True)
    return verdicts


def _merged_figure_groups(manifests: Iterable[Manifest]) -> list[FigureGroup]:
    """Returns the manifests' figure groups, after joining those that share their title and their M_0.

    Groups that share only the title get a number after it, since the title names their files.
    """
    merged: dict[tuple[str, str], FigureGroup] = {}
    for manifest in manifests:
        for group in manifest["figures"]:
            first = merged.setdefault((group["title"], group["base"]), dict(group))
            first["methods"] = group["methods"] | first["methods"]
            first["bases"] = group.get("bases", {}) | first.get("bases", {})
            first["joint"] = first["joint"] or group["joint"]
    uses: collections.Counter[str] = collections.Counter()
    for group in merged.values():
        title = group["title"]
        uses[title] += 1
        if uses[title] > 1:
            group["title"] = f"{title} ({uses[title]})"
    return list(merged.values())


def _write_figures(group: FigureGroup, results: Results, output_dir: Path) -> str:
    """Writes a group's figures into `figures/`, and returns HTML that embeds them. It is empty if there are none."""
    runs = [run for seeds in group["methods"].values() for run in seeds]
    class_names = set()
    for run in runs:
        for step in results.history(run, None):
            class_names.update(step.metrics["classes"])
    references = [run for run in (group["base"], group["joint"]) if run]
    configs = results.configs(runs + references).values()
    notes = dict.fromkeys(note for config in configs for note in weights_notes(config))

    stem = re.sub(r"\W+", "_", group["title"].lower()).strip("_")
    parts = []
    with able_to_draw([*class_names, *group["methods"]]):
        for name, caption, figure in draw_group(group, results):
            path = output_dir / "figures" / f"{stem}_{name}.png"
            _save_png_and_pdf(figure, path)
            parts.append(_html_figure(path, " ".join([caption, *notes])))
    return "\n".join(parts)


def _save_png_and_pdf(figure: Figure, png: Path) -> None:
    with atomic(png) as scratch:
        figure.savefig(scratch, dpi=100)
    with atomic(png.with_suffix(".pdf")) as scratch, matplotlib.rc_context({"pdf.fonttype": _TRUETYPE}):
        figure.savefig(scratch, dpi=200)


def _html_figure(png: Path, caption: str) -> str:
    """Returns a `<figure>` that holds the picture itself, so that the page needs no other file."""
    source = base64.b64encode(png.read_bytes()).decode()
    text = html.escape(caption)
    return f'<figure><img src="data:image/png;base64,{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _page(sections: dict[str, str]) -> str:
    """Returns report.html: a link to each section, and then each section's HTML under its heading."""
    links = []
    bodies = []
    for number, (heading, content) in enumerate(sections.items()):
        links.append(f'<a href="#s{number}">{html.escape(heading)}</a>')
        bodies.append(f'<h2 id="s{number}">{html.escape(heading)}</h2>\n{content}')
    lines = [
        "<!doctype html>",
        '<html lang="en"><meta charset="utf-8"><title>kd_incremental report</title>',
        f"<style>{_STYLE}</style>",
        "<h1>kd_incremental report</h1>",
        f"<nav>{''.join(links)}</nav>",
        *bodies,
        "</html>",
    ]
    return "\n".join(lines) + "\n"
