"""Comparing the methods of a table: which scores are the best, and which conditions the methods do not share.

Cells are rivals if they show the same score after the same incremental step, for different methods. M_0 and the joint
model are references, and nobody's rivals.
"""

import collections
from collections.abc import Mapping
from typing import Any

from kd_incremental.experiment.manifest import TableEntry, Term
from kd_incremental.experiment.reports.departures import starting_weights
from kd_incremental.experiment.reports.results import Results
from kd_incremental.methods import ALGORITHMS

Place = tuple[str, str]
"""A cell's row label and column heading."""

_SETTINGS_OF_STEP_0 = (
    "backbone",
    "decoder",
    "head",
    "upsampling",
    "seed",
    "base_lr",
    "crop_size",
    "batch_size",
    "epochs",
)


def best_cells(table: TableEntry, scores: Mapping[Place, float | str]) -> set[Place]:
    """Returns the cells that have a rival and that no rival beats. Scores are compared as printed, so ties count."""
    best = set()
    for rivals in _rivals(table):
        printed = {}
        for place in rivals:
            score = scores[place]
            if isinstance(score, float):
                printed[place] = round(score, 1)
        if len(printed) > 1:
            highest = max(printed.values())
            best |= {place for place, score in printed.items() if score == highest}
    return best


def unshared_conditions(table: TableEntry, results: Results) -> list[str]:
    """Returns a caption's sentences on where rivals differ: in learning rate, M_0 or pretrained weights."""
    methods_by_rate: dict[str, list[str]] = {}
    methods_by_start: dict[str, list[str]] = {}
    for configs in _configs_of_rivals(table, results):
        trained = {method: config for method, config in configs.items() if _takes_updates(config)}
        rates = {method: f"{config['settings']['incremental_lr']:g}" for method, config in trained.items()}
        starts = {method: _starting_network(config) for method, config in configs.items()}
        _add_if_unequal(methods_by_rate, rates)
        _add_if_unequal(methods_by_start, starts)

    notes = []
    if methods_by_rate:
        groups = [f"{rate} for {', '.join(methods)}" for rate, methods in methods_by_rate.items()]
        notes.append(f"The methods do NOT share a learning rate: {'; '.join(groups)}.")
    if methods_by_start:
        groups = [f"one for {', '.join(methods)}" for methods in methods_by_start.values()]
        notes.append(f"The methods do NOT share a starting network: {'; '.join(dict.fromkeys(groups))}.")
    return notes + _unshared_weights(table, results)


def _rivals(table: TableEntry) -> list[list[Place]]:
    """Returns the groups of cells that are each other's rivals."""
    methods_are_rows = _has_methods_as_rows(table)
    groups = collections.defaultdict(list)
    for (label, heading), term in _plain_scores(table).items():
        shared_line = heading if methods_are_rows else label
        groups[shared_line, term["step"], term["metric"], tuple(term["classes"])].append((label, heading))
    return list(groups.values())


def _configs_of_rivals(table: TableEntry, results: Results) -> list[dict[str, dict[str, Any]]]:
    """Returns for each group of rivals the config.json of each method's first seed, by the method's label."""
    methods_are_rows = _has_methods_as_rows(table)
    terms = _plain_scores(table)
    groups = []
    for rivals in _rivals(table):
        configs = {}
        for label, heading in rivals:
            config = results.config(terms[label, heading]["runs"][0])
            if config:
                method_in_heading, _, _ = heading.rpartition(" m")  # Such as "E_F" in "E_F mIoU old".
                configs[label if methods_are_rows else method_in_heading] = config
        groups.append(configs)
    return groups


def _has_methods_as_rows(table: TableEntry) -> bool:
    """Returns whether the rows are methods. They are steps if the table shows some run after more than one step."""
    steps_of_runs = collections.defaultdict(set)
    for term in _plain_scores(table).values():
        steps_of_runs[tuple(term["runs"])].add(term["step"])
    return all(len(steps) == 1 for steps in steps_of_runs.values())


def _plain_scores(table: TableEntry) -> dict[Place, Term]:
    """Returns the term of each cell that holds one score of an incremental step, and not a difference of two."""
    found = {}
    for label, cells in table["rows"].items():
        for heading, terms in cells.items():
            if len(terms) == 1 and terms[0]["step"] > 0:
                found[label, heading] = terms[0]
    return found


def _add_if_unequal(methods_by_value: dict[str, list[str]], value_by_method: dict[str, str]) -> None:
    """Lists each method under its value in `methods_by_value`, unless the methods all have the same value."""
    if len(set(value_by_method.values())) <= 1:
        return
    for method, value in value_by_method.items():
        methods = methods_by_value.setdefault(value, [])
        if method not in methods:
            methods.append(method)


def _takes_updates(config: dict[str, Any]) -> bool:
    """Returns whether a stored run trains its incremental steps by gradients, and so uses its learning rate."""
    return all(ALGORITHMS[name].takes_updates for name in config["settings"]["loss"] if name in ALGORITHMS)


def _starting_network(config: dict[str, Any]) -> str:
    """Returns a value that two runs share if their first incremental step starts from the same model."""
    settings = config["settings"]
    if settings["base"]:
        return config["inputs"].get("base", settings["base"])
    # The run trained its own step 0, so whatever shapes that step must be the same.
    weights = config["inputs"].get("pretrained")
    losses = [name for name in settings["loss"] if name in ALGORITHMS and ALGORITHMS[name].acts_in_first_step]
    length = settings["base_steps_per_class"] or settings["steps_per_class"]
    return repr([weights, losses, length, *(settings[name] for name in _SETTINGS_OF_STEP_0)])


def _unshared_weights(table: TableEntry, results: Results) -> list[str]:
    """Returns a sentence for each value of `--pretrained` that stood for different weights in different runs.

    That happens if some runs began with a stand-in, before the user had the authors' checkpoint.
    """
    weights_by_flag = collections.defaultdict(set)
    for config in results.configs(table.get("from_imagenet", ())).values():
        weights_by_flag[config["settings"]["pretrained"]].add(starting_weights(config))
    mixed = [" and ".join(sorted(names)) for names in weights_by_flag.values() if len(names) > 1]
    return [f"The runs do NOT share their pretrained weights: they started from {names}." for names in mixed]
