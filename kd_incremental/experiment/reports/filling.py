"""Filling a manifest's table with the scores of finished runs."""

import dataclasses
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from kd_incremental.core.metrics import mean
from kd_incremental.experiment.reports.comparing import best_cells, unshared_conditions
from kd_incremental.experiment.reports.departures import (
    data_notes,
    departures,
    weights_notes,
)
from kd_incremental.experiment.reports.results import Results


@dataclass(frozen=True)
class Value:
    """A number, or in its place a word that says why there is none."""

    mean: float | str
    spread: float | None = None
    seeds: tuple[int, int] = (1, 1)
    """How many seeds it rests on, of how many were asked for."""
    is_best: bool = False
    """Whether no other method scores higher."""

    def text(self, signed: bool = False) -> str:
        if isinstance(self.mean, str):
            return self.mean
        text = f"{round(self.mean, 1) + 0.0:{'+' if signed else ''}.1f}"
        text += "" if self.spread is None else f" ± {self.spread:.1f}"
        return text + (" ({} of {})".format(*self.seeds) if self.seeds[0] < self.seeds[1] else "")


NOT_APPLICABLE = Value("-")
MISSING = Value("missing")
NOT_MEASURED = Value("not measured")


@dataclass(frozen=True)
class Row:
    label: str
    source: str
    """ours, gain (over fine-tuning), published or difference"""
    values: list[Value]


@dataclass(frozen=True)
class FilledTable:
    number: str
    caption: str
    columns: list[str]
    rows: list[Row]

    def cells(self) -> list[list[str]]:
        """The headings and then each row, as text. The source has a column only if there are several."""
        lines = [["Method", "Source", *self.columns]]
        for row in self.rows:
            values = [value.text(signed=row.source in ("difference", "gain")) for value in row.values]
            lines.append([row.label if row.source == "ours" else "", row.source, *values])
        return lines if any(row.source != "ours" for row in self.rows) else [[line[0], *line[2:]] for line in lines]


def fill(table: dict[str, Any], results: Results) -> FilledTable:
    columns = list(dict.fromkeys(heading for cells in table["rows"].values() for heading in cells))
    differences = _departures(table, results) if table["published"] else []
    baseline = table["rows"].get(table["baseline"]) if table.get("whole_runs") else None
    values = {
        (label, heading): _value(cells.get(heading, []), results)
        for label, cells in table["rows"].items()
        for heading in columns
    }
    for place in best_cells(table, {place: value.mean for place, value in values.items()}):
        values[place] = dataclasses.replace(values[place], is_best=True)
    rows = []
    for label, cells in table["rows"].items():
        ours = [values[label, heading] for heading in columns]
        rows.append(Row(label, "ours", ours))
        if baseline and label != table["baseline"]:
            pairs = [(cells.get(heading, []), baseline.get(heading, [])) for heading in columns]
            gains = [_value(a + b if a and b and a[0]["step"] == b[0]["step"] else [], results) for a, b in pairs]
            if any(not isinstance(gain.mean, str) for gain in gains):
                rows.append(Row(label, "gain", gains))
        if label in table["published"]:
            printed = [Value(table["published"][label].get(heading, "-")) for heading in columns]
            rows.append(Row(label, "published", printed))
            if not differences:
                rows.append(Row(label, "difference", [*map(_difference, ours, printed)]))
    caption = [f"Table {table['number']}. {table['title']}, in percent."]
    if differences:
        caption.append(f"NOT at the paper's settings, so no difference is shown: {'; '.join(differences)}.")
    configs = filter(None, map(results.config, dict.fromkeys([*table.get("from_imagenet", ()), *runs_of(table)])))
    notes = [[*weights_notes(config), *data_notes(config["settings"], config["images"])] for config in configs]
    caption += dict.fromkeys(note for of_run in notes for note in of_run)
    caption += unshared_conditions(table, results)
    if seeds := max(value.seeds[1] for row in rows for value in row.values) - 1:
        varied = "whole runs, step 0 included" if table.get("whole_runs") else "seeds of the incremental steps"
        caption.append(f"Mean ± sample standard deviation over {seeds + 1} {varied}.")
    if any(row.source == "gain" for row in rows):
        caption.append("A gain is the difference from fine-tuning, paired by seed.")
    return FilledTable(table["number"], " ".join(caption + table["notes"]), columns, rows)


def runs_of(table: dict[str, Any]) -> Iterator[str]:
    return (run for cells in table["rows"].values() for cell in cells.values() for term in cell for run in term["runs"])


def _departures(table: dict[str, Any], results: Results) -> list[str]:
    values: dict[str, dict[str, None]] = {}
    preset = table.get("preset", "paper")
    for run in filter(results.config, dict.fromkeys([*table["from_imagenet"], *runs_of(table)])):
        config = results.folder(run).read_config()
        if (
            preset == "later"
            and config["settings"]["decoder"] == "linear"
            and config["settings"]["loss"] in ([], ["ridge"])
        ):
            continue  # Ridge on DINOv2 has no published numbers, and its table's notes say how it differs.
        for text in departures(config, preset, table["from_imagenet"].get(run)):
            name, _, value = text.partition("=")
            values.setdefault(name, {})[value] = None
    return [f"{name}={', '.join(found)}".rstrip("=") for name, found in values.items()]


def _value(terms: list[dict[str, Any]], results: Results) -> Value:
    if not terms:
        return NOT_APPLICABLE
    by_seed = list(zip(*([results.metrics(run, term["step"]) for run in term["runs"]] for term in terms), strict=True))
    finished = [[*map(_score, terms, metrics)] for metrics in by_seed if all(metrics)]
    numbers = [scores[0] - sum(scores[1:]) for scores in finished if None not in scores]
    if not numbers:
        return NOT_MEASURED if finished else MISSING
    spread = statistics.stdev(numbers) if len(numbers) > 1 else None
    return Value(statistics.fmean(numbers), spread, (len(numbers), len(by_seed)))


def _score(term: dict[str, Any], metrics: dict[str, Any]) -> Any:
    value = metrics[term["metric"]]
    return mean(value.get(name) for name in term["classes"]) if term["classes"] else value


def _difference(ours: Value, printed: Value) -> Value:
    if isinstance(ours.mean, str) or isinstance(printed.mean, str):
        return NOT_APPLICABLE
    return Value(ours.mean - printed.mean)
