"""Filling a manifest's table with the scores of finished runs."""

import dataclasses
import statistics
from typing import Any

from kd_incremental.core.metrics import mean
from kd_incremental.experiment.manifest import TableEntry, Term
from kd_incremental.experiment.reports.captions import caption_of, table_departures
from kd_incremental.experiment.reports.comparing import Place, best_cells
from kd_incremental.experiment.reports.filled_table import (
    MISSING,
    NOT_APPLICABLE,
    NOT_MEASURED,
    FilledTable,
    Row,
    SeedCount,
    Value,
)
from kd_incremental.experiment.reports.results import Results


def fill(table: dict[str, Any], results: Results) -> FilledTable:
    """Returns a table of a manifest with its numbers and its caption.

    Each method gets a row of our scores. Below it come, where they apply, its gain over fine-tuning, its published
    numbers, and our difference from those. That difference is shown only if all runs have the published settings.
    """
    columns = list(dict.fromkeys(heading for cells in table["rows"].values() for heading in cells))
    departures = table_departures(table, results) if table["published"] else []
    our_values = _our_values(table, columns, results)
    rows = []
    for label in table["rows"]:
        ours = [our_values[label, heading] for heading in columns]
        rows.append(Row(label, "ours", ours))
        gains = _gains(table, label, columns, results)
        if gains:
            rows.append(Row(label, "gain", gains))
        if label in table["published"]:
            numbers = table["published"][label]
            published = [Value(numbers[heading]) if heading in numbers else NOT_APPLICABLE for heading in columns]
            rows.append(Row(label, "published", published))
            if not departures:
                rows.append(Row(label, "difference", list(map(_difference, ours, published))))
    return FilledTable(table["number"], caption_of(table, rows, departures, results), columns, rows)


def _our_values(table: TableEntry, columns: list[str], results: Results) -> dict[Place, Value]:
    """Returns the value of each cell, with the best ones marked."""
    values = {}
    for label, cells in table["rows"].items():
        for heading in columns:
            values[label, heading] = _value(cells.get(heading, []), results)
    means = {place: value.mean for place, value in values.items()}
    for place in best_cells(table, means):
        values[place] = dataclasses.replace(values[place], is_best=True)
    return values


def _gains(table: TableEntry, label: str, columns: list[str], results: Results) -> list[Value]:
    """Returns a row's scores minus those of fine-tuning, paired by seed.

    The list is empty unless the seeds are whole runs and at least one column has a number.
    """
    if not table.get("whole_runs") or label == table["baseline"]:
        return []
    baseline_cells = table["rows"].get(table["baseline"], {})
    gains = []
    for heading in columns:
        terms = table["rows"][label].get(heading)
        baseline_terms = baseline_cells.get(heading)
        is_comparable = terms and baseline_terms and terms[0]["step"] == baseline_terms[0]["step"]
        gains.append(_value(terms + baseline_terms, results) if is_comparable else NOT_APPLICABLE)
    has_number = any(not isinstance(gain.mean, str) for gain in gains)
    return gains if has_number else []


def _value(terms: list[Term], results: Results) -> Value:
    """Returns the first term's score minus those of any others, as a mean and a spread over the seeds."""
    if not terms:
        return NOT_APPLICABLE
    runs_by_seed = list(zip(*(term["runs"] for term in terms), strict=True))
    any_finished = False
    numbers = []
    for runs in runs_by_seed:
        metrics = [results.metrics(run, term["step"]) for run, term in zip(runs, terms, strict=True)]
        if not all(metrics):
            continue
        any_finished = True
        scores = list(map(_score, terms, metrics))
        if None not in scores:
            first, *others = scores
            numbers.append(first - sum(others))
    if not numbers:
        return NOT_MEASURED if any_finished else MISSING
    spread = statistics.stdev(numbers) if len(numbers) > 1 else None
    return Value(statistics.fmean(numbers), spread, SeedCount(scored=len(numbers), planned=len(runs_by_seed)))


def _score(term: Term, metrics: Any) -> Any:
    """Returns the number that a term names in one metrics.json, or None if it is undefined."""
    value = metrics[term["metric"]]
    if term["classes"]:
        return mean(value.get(name) for name in term["classes"])
    return value


def _difference(ours: Value, published: Value) -> Value:
    if isinstance(ours.mean, str) or isinstance(published.mean, str):
        return NOT_APPLICABLE
    return Value(ours.mean - published.mean)
