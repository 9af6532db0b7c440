"""Writing every table and figure of a folder of runs, and one page that holds them all."""

import base64
import html
import logging
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import matplotlib

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic, read_json, write_text
from kd_incremental.core.model_spec import check_format
from kd_incremental.experiment.reports import claims, rendering
from kd_incremental.experiment.reports.departures import weights_notes
from kd_incremental.experiment.reports.figures import draw_group
from kd_incremental.experiment.reports.filling import fill, runs_of
from kd_incremental.experiment.reports.fonts import able_to_draw
from kd_incremental.experiment.reports.loose_runs import manifest_of_loose_runs
from kd_incremental.experiment.reports.results import Results

log = logging.getLogger(__name__)

MANIFESTS = "experiments"
_TABLE_FILES = {
    ".md": rendering.as_markdown,
    ".csv": rendering.as_csv,
    ".tex": rendering.as_latex,
    "_booktabs.tex": rendering.as_booktabs,
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em; color: #222; }
p, figcaption { max-width: 70em; } nav a { margin-right: .7em; display: inline-block; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 2px 7px; text-align: right; white-space: nowrap; } .label { text-align: left; }
tr.ours { border-top: 1px solid #ccc; } tr.published { color: #666; } tr.difference, tr.gain { color: #25a; }
figure { margin: 1.5em 0; } img { max-width: 100%; }
"""


def write_report(runs: Path, output_dir: Path, show: Collection[str] | None = None) -> str:
    """Returns as text the tables of the experiments in `show`, or all."""
    results = Results(runs)
    manifests = {file.stem: _read_manifest(file) for file in sorted((runs / MANIFESTS).glob("[!.]*.json"))}
    manifests[""] = manifest_of_loose_runs(results)
    tables = [(name, fill(table, results)) for name, manifest in manifests.items() for table in manifest["tables"]]
    if not tables:
        raise InputError(f"Found no runs in {runs}. Give the --output_dir of `reproduce` or `train`.")
    tables.sort(key=lambda entry: re.sub(r"\d+", lambda digits: digits[0].zfill(4), entry[1].number))

    sections = {}
    for _, table in tables:
        for ending, render in _TABLE_FILES.items():
            write_text(output_dir / f"table_{table.number}{ending}", render(table))
        sections[f"Table {table.number}"] = rendering.as_html(table)
    for group in _merged(group for manifest in manifests.values() for group in manifest["figures"]):
        if figures := _write_figures(group, results, output_dir):
            sections[group["title"]] = figures
    verdicts = _write_claims(manifests, results, output_dir)
    if verdicts:
        sections["The paper's claims"] = rendering.verdicts_as_html(verdicts)
    write_text(output_dir / "report.html", _page(sections))
    log.info("Wrote %d tables, the figures and %s", len(tables), output_dir / "report.html")
    shown = [rendering.as_text(table) for name, table in tables if show is None or name in show]
    return "\n".join([*shown, rendering.verdicts_as_text(verdicts)] if verdicts else shown)


def _write_claims(manifests: dict[str, Any], results: Results, output_dir: Path) -> list[claims.Verdict]:
    """Writes claims.md, and returns its verdicts: those on the paper's claims that the tables' runs can test."""
    runs_by_table = {
        table["number"]: [run for name in dict.fromkeys(runs_of(table)) if (run := results.finished(name))]
        for manifest in manifests.values()
        for table in manifest["tables"]
    }
    verdicts = claims.judge(runs_by_table)
    if verdicts:
        write_text(output_dir / "claims.md", f"{claims.RULE}\n\n{rendering.verdicts_as_markdown(verdicts)}")
    else:
        (output_dir / "claims.md").unlink(missing_ok=True)
    return verdicts


def _read_manifest(file: Path) -> dict[str, Any]:
    check_format(read_json(file, ("format",))["format"], file)
    return read_json(file, ("tables", "figures"))


def _merged(groups: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Joins the figures of experiments that share a setup and its M_0."""
    merged: dict[tuple[str, str], dict[str, Any]] = {}
    for group in groups:
        first = merged.setdefault((group["title"], group["base"]), dict(group))
        first["methods"] = group["methods"] | first["methods"]
        first["bases"] = group.get("bases", {}) | first.get("bases", {})
        first["joint"] = first["joint"] or group["joint"]
    titles = [title for title, _ in merged]
    for number, group in enumerate(merged.values()):
        if earlier := titles[:number].count(group["title"]):
            group["title"] += f" ({earlier + 1})"
    return list(merged.values())


def _write_figures(group: dict[str, Any], results: Results, output_dir: Path) -> str:
    stem = re.sub(r"\W+", "_", group["title"].lower()).strip("_")
    parts = []
    runs = [run for seeds in group["methods"].values() for run in seeds]
    classes = {name for run in runs for _, metrics in results.history(run, None) for name in metrics["classes"]}
    configs = filter(None, map(results.config, [*runs, *filter(None, [group["base"], group["joint"]])]))
    notes = dict.fromkeys(note for config in configs for note in weights_notes(config))
    with able_to_draw([*classes, *group["methods"]]):
        for name, caption, figure in draw_group(group, results):
            path = output_dir / "figures" / f"{stem}_{name}.png"
            with atomic(path) as scratch:
                figure.savefig(scratch, dpi=100)
            # Publishers refuse Matplotlib's usual Type 3 fonts.
            with atomic(path.with_suffix(".pdf")) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
                figure.savefig(scratch, dpi=200)
            source = base64.b64encode(path.read_bytes()).decode()
            text = html.escape(" ".join([caption, *notes]))
            parts.append(
                f'<figure><img src="data:image/png;base64,{source}" alt="{text}">'
                f"<figcaption>{text}</figcaption></figure>"
            )
    return "\n".join(parts)


def _page(sections: dict[str, str]) -> str:
    links = "".join(f'<a href="#s{number}">{html.escape(title)}</a>' for number, title in enumerate(sections))
    body = "\n".join(
        f'<h2 id="s{number}">{html.escape(title)}</h2>\n{content}'
        for number, (title, content) in enumerate(sections.items())
    )
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>kd_incremental report</title>\n'
        f"<style>{_STYLE}</style>\n<h1>kd_incremental report</h1>\n<nav>{links}</nav>\n{body}\n</html>\n"
    )
