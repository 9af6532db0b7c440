"""A table's caption, which says what its numbers rest on and what they may be compared with."""

from collections.abc import Sequence
from typing import Any

from kd_incremental.experiment.manifest import TableEntry, runs_of
from kd_incremental.experiment.reports.comparing import unshared_conditions
from kd_incremental.experiment.reports.departures import data_notes, departures, weights_notes
from kd_incremental.experiment.reports.filled_table import Row
from kd_incremental.experiment.reports.results import Results


def caption_of(table: TableEntry, rows: Sequence[Row], departing: Sequence[str], results: Results) -> str:
    """Returns the caption of a table that has been filled with `rows`. `departing` is from `table_departures`."""
    sentences = [f"Table {table['number']}. {table['title']}, in percent."]
    if departing:
        sentences.append(f"NOT at the paper's settings, so no difference is shown: {'; '.join(departing)}.")
    sentences += _notes_on_runs(table, results)
    sentences += unshared_conditions(table, results)
    seeds = max(value.seeds.planned for row in rows for value in row.values)
    if seeds > 1:
        repeated = "whole runs, step 0 included" if table.get("whole_runs") else "seeds of the incremental steps"
        sentences.append(f"Mean ± sample standard deviation over {seeds} {repeated}.")
    if any(row.source == "gain" for row in rows):
        sentences.append("A gain is the difference from fine-tuning, paired by seed.")
    sentences += table["notes"]
    return " ".join(sentences)


def table_departures(table: TableEntry, results: Results) -> list[str]:
    """Returns the ways in which a table's runs differ from the published ones.

    A setting appears once, with the values that the runs have, such as "incremental_lr=0.01, 0.02".
    """
    preset = table.get("preset", "paper")
    values_by_setting: dict[str, list[str]] = {}
    for run, config in _configs_behind(table, results).items():
        if preset == "later" and _is_linear_probe(config):
            continue  # Ridge on DINOv2 has no published numbers, and its table's notes say how it differs.
        for departure in departures(config, preset, table["from_imagenet"].get(run)):
            setting, _, value = departure.partition("=")
            values = values_by_setting.setdefault(setting, [])
            if value not in values:
                values.append(value)
    # A departure in the number of images has no value, and so gets no equals sign.
    return [f"{setting}={', '.join(values)}".rstrip("=") for setting, values in values_by_setting.items()]


def _is_linear_probe(config: dict[str, Any]) -> bool:
    """Returns whether a stored run is ridge on the linear decoder, or the M_0 that it starts from."""
    settings = config["settings"]
    return settings["decoder"] == "linear" and settings["loss"] in ([], ["ridge"])


def _notes_on_runs(table: TableEntry, results: Results) -> list[str]:
    """Returns the sentences on the starting weights and the data of a table's runs, each once."""
    notes = []
    for config in _configs_behind(table, results).values():
        notes += weights_notes(config)
        notes += data_notes(config["settings"], config["images"])
    return list(dict.fromkeys(notes))


def _configs_behind(table: TableEntry, results: Results) -> dict[str, dict[str, Any]]:
    """Returns by run the config.json of those that a table shows or starts from, as far as they have begun."""
    first_steps = table.get("from_imagenet", ())
    return results.configs([*first_steps, *runs_of(table)])
