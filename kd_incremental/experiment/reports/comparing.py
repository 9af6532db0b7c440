"""Comparing the rows of a table: which scores are the best, and which conditions the rows do not share."""

import collections
from collections.abc import Mapping
from typing import Any

from kd_incremental.experiment.reports.departures import starting_weights
from kd_incremental.experiment.reports.results import Results
from kd_incremental.methods import ALGORITHMS

Place = tuple[str, str]
"""A cell's row label and column heading."""


def best_cells(table: dict[str, Any], scores: Mapping[Place, float | str]) -> set[Place]:
    """Returns the cells that no rival beats, as printed. M_0 and the joint model are references, and no rivals."""
    best = set()
    for rivals in _rivals(table):
        printed = {place: round(score, 1) for place in rivals if isinstance(score := scores[place], float)}
        if len(printed) > 1:
            best |= {place for place, score in printed.items() if score == max(printed.values())}
    return best


def unshared_conditions(table: dict[str, Any], results: Results) -> list[str]:
    """Returns the sentences of a caption that say where rival rows differ in their rate or their starting network."""
    rates: dict[str, dict[str, None]] = {}
    starts: dict[str, dict[str, None]] = {}
    is_by_column = _has_methods_as_rows(table)
    for rivals in _rivals(table):
        configs = {}
        for label, heading in rivals:
            first_seed = table["rows"][label][heading][0]["runs"][0]
            if config := results.config(first_seed):
                configs[label if is_by_column else heading.rpartition(" m")[0]] = config
        trained = {name: config for name, config in configs.items() if _takes_updates(config)}
        _note_if_unequal(rates, {name: f"{each['settings']['incremental_lr']:g}" for name, each in trained.items()})
        _note_if_unequal(starts, {name: _starting_network(each) for name, each in configs.items()})

    notes = []
    if rates:
        each = "; ".join(f"{rate} for {', '.join(names)}" for rate, names in rates.items())
        notes.append(f"The methods do NOT share a learning rate: {each}.")
    if starts:
        groups = "; ".join(dict.fromkeys(f"one for {', '.join(names)}" for names in starts.values()))
        notes.append(f"The methods do NOT share a starting network: {groups}.")
    return notes + _unshared_weights(table, results)


def _rivals(table: dict[str, Any]) -> list[list[Place]]:
    """Returns the groups of cells that give the same score for different methods."""
    is_by_column = _has_methods_as_rows(table)
    groups = collections.defaultdict(list)
    for (label, heading), term in _plain_scores(table).items():
        line = heading if is_by_column else label
        groups[line, term["step"], term["metric"], tuple(term["classes"])].append((label, heading))
    return list(groups.values())


def _has_methods_as_rows(table: dict[str, Any]) -> bool:
    """Whether the rows are methods. Otherwise they are steps, and each column stays with one run."""
    steps_of_runs = collections.defaultdict(set)
    for term in _plain_scores(table).values():
        steps_of_runs[tuple(term["runs"])].add(term["step"])
    return all(len(steps) == 1 for steps in steps_of_runs.values())


def _plain_scores(table: dict[str, Any]) -> dict[Place, dict[str, Any]]:
    """Returns the cells that hold one score of an incremental step, and not a difference of two."""
    return {
        (label, heading): terms[0]
        for label, cells in table["rows"].items()
        for heading, terms in cells.items()
        if len(terms) == 1 and terms[0]["step"] > 0
    }


def _note_if_unequal(names_by_value: dict[str, dict[str, None]], values: dict[str, str]) -> None:
    if len(set(values.values())) > 1:
        for name, value in values.items():
            names_by_value.setdefault(value, {})[name] = None


def _takes_updates(config: dict[str, Any]) -> bool:
    return all(ALGORITHMS[name].takes_updates for name in config["settings"]["loss"] if name in ALGORITHMS)


def _starting_network(config: dict[str, Any]) -> str:
    """Returns a value that two runs share if their first incremental step starts from the same model."""
    settings = config["settings"]
    if settings["base"]:
        return config["inputs"].get("base", settings["base"])
    acting = [name for name in settings["loss"] if name in ALGORITHMS and ALGORITHMS[name].acts_in_first_step]
    deciding = ("backbone", "decoder", "head", "upsampling", "seed", "base_lr", "crop_size", "batch_size", "epochs")
    length = settings["base_steps_per_class"] or settings["steps_per_class"]
    return repr([config["inputs"].get("pretrained"), acting, length, *(settings[name] for name in deciding)])


def _unshared_weights(table: dict[str, Any], results: Results) -> list[str]:
    """The same flags may have meant other weights on another day, such as before the authors' checkpoint arrived."""
    found = collections.defaultdict(set)
    for config in filter(None, map(results.config, table.get("from_imagenet", ()))):
        found[config["settings"]["pretrained"]].add(starting_weights(config))
    mixed = [" and ".join(sorted(names)) for names in found.values() if len(names) > 1]
    return [f"The runs do NOT share their pretrained weights: they started from {names}." for names in mixed]
