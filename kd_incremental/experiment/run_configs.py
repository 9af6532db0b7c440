"""The config of each run of an experiment.

A run's folder is named after its settings, so equal runs get one folder, and experiments share them.
`Configs._make` lists where the settings come from, in the order in which they override each other.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kd_incremental.core.classes import names_of
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import MODEL_FILE
from kd_incremental.core.scenario import Step, cut_into_steps, order_classes
from kd_incremental.data.config import READING_FLAGS
from kd_incremental.data.datasets import list_classes, paper_frequency_order
from kd_incremental.experiment.design import BASE, FINE_TUNING, JOINT, Method, Setup
from kd_incremental.experiment.first_steps import first_step_of, is_first_step
from kd_incremental.methods import SETTINGS
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.settings.completion import make_config
from kd_incremental.settings.config import Config
from kd_incremental.settings.presets import PRESETS

# The flags that say nothing about the network or its training, and so also apply to a method with its own preset.
_FOR_ANY_PRESET = (*READING_FLAGS, "data_dir", "holdout", "images_per_class", "feature_dir", "seed", "strategy")
# The flags that would make a run another row of the table. Only the experiment may set them.
_ROW_FLAGS = ("base", *(name for name, setting in SETTINGS.items() if setting.changes_row))


class Configs:
    """Makes the configs of an experiment's runs.

    Args:
        given: The flags of `train` that the user gave, by name.
        output_dir: The folder whose `runs/` will hold the run folders.
        seeds: `--seeds`, which repeat only the incremental steps, all from one M_0.
        imagenet: `--imagenet_weights`, for the setups that start from ImageNet. None takes the backbone's usual ones.
        run_seeds: `--run_seeds`, which repeat whole runs, each from its own M_0.

    Attributes:
        whole_runs: Whether each seed has its own M_0.
        preset: The user's `--preset`, or None.
    """

    def __init__(
        self,
        given: dict[str, Any],
        output_dir: Path,
        seeds: Sequence[int] = (),
        imagenet: str | None = None,
        run_seeds: Sequence[int] = (),
    ) -> None:
        if run_seeds and (seeds or "seed" in given):
            raise InputError("--run_seeds sets every seed of a run; leave out --seeds and --seed.")
        self.whole_runs = bool(run_seeds)
        self.preset = given.get("preset")
        self._given = given
        self._runs_dir = output_dir.resolve() / "runs"
        self._run_seeds = tuple(dict.fromkeys(run_seeds))
        self._incremental_seeds = tuple(dict.fromkeys(seeds or run_seeds)) or (given.get("seed", 0),)
        self._imagenet_weights = imagenet or _usual_imagenet_weights(given)

    def of(self, setup: Setup, method: Method) -> list[Config]:
        """Returns a method's config for each seed. Without `--run_seeds`, M_0 and the joint model have only one."""
        if method == JOINT:
            return self._from_pretrained(setup, FINE_TUNING, scenario="joint", order="default", protocol="sequential")
        if is_first_step(method):
            return self._first_step_runs(setup, method)
        return self._incremental_runs(setup, method)

    def steps(self, setup: Setup) -> list[Step]:
        """Returns a setup's steps, without reading the images."""
        config = self.of(setup, BASE)[0]
        by_frequency = paper_frequency_order(config)
        if setup.order == "frequency" and not by_frequency:
            raise InputError(
                f"An experiment on {setup.dataset} must spell out its order; `splits --order=frequency` shows it."
            )
        ordered = order_classes(names_of(list_classes(config)), setup.order, by_frequency)
        return cut_into_steps(ordered, setup.scenario)

    def updates(self, config: Config) -> list[int]:
        """Returns the number of updates of each step that a run trains; 0 if that depends on the number of images."""
        steps = cut_into_steps(names_of(list_classes(config)), str(config.scenario))
        if config.only_step_0:
            steps = steps[:1]
        elif config.base:
            steps = steps[1:]
        if config.epochs:
            return [0] * len(steps)
        return [config.updates_for(step.index, len(step.new), 0) for step in steps]

    def _first_step_runs(self, setup: Setup, first_step: Method) -> list[Config]:
        """Returns the configs that train an M_0 and stop."""
        # Step 0 depends neither on the size of later steps nor on how they label old classes. Leaving both out of its
        # config lets 15-5 and 15-1, or sequential and disjoint, share one M_0.
        first_size = setup.scenario.split("-")[0]
        protocol = "sequential" if setup.protocol == "disjoint" else setup.protocol
        method = FINE_TUNING if first_step == BASE else first_step
        return self._from_pretrained(setup, method, only_step_0=True, scenario=f"{first_size}-1", protocol=protocol)

    def _from_pretrained(self, setup: Setup, method: Method, **of_run: Any) -> list[Config]:
        """Returns the configs of a run that has no base: one for each of `--run_seeds`, or else a single one."""
        if not self._run_seeds:  # Then the setup or `--seed` decides the seed.
            return [self._make(setup, method, **of_run)]
        return [self._make(setup, method, seed=seed, **of_run) for seed in self._run_seeds]

    def _incremental_runs(self, setup: Setup, method: Method) -> list[Config]:
        """Returns for each seed the config that loads an M_0 and takes the later steps."""
        first_steps = self.of(setup, first_step_of(method))
        bases = [str(config.folder / "step_0" / MODEL_FILE) for config in first_steps]
        # There is either one base for each seed, or one for all.
        return [
            self._make(setup, method, base=base, pretrained="none", seed=seed)
            for seed, base in zip(self._incremental_seeds, itertools.cycle(bases))
        ]

    def _make(self, setup: Setup, method: Method, **of_run: Any) -> Config:
        """Returns one run's config. `of_run` holds the settings that are special to it, such as its seed and base."""
        task = {"dataset": setup.dataset, "scenario": setup.scenario, "order": setup.order, "protocol": setup.protocol}
        of_experiment = task | setup.settings | method.settings
        of_user = self._user_flags_for(of_experiment)

        # Each line overrides those above it. `make_config` takes what none of them sets from the preset.
        settings = dict(setup.defaults)
        settings |= of_user
        settings |= of_experiment
        if setup.imagenet:
            settings["pretrained"] = self._imagenet_weights
        settings |= of_run

        config = make_config(read_base=False, **settings)
        return dataclasses.replace(config, output_dir=str(self._runs_dir / config.name))

    def _user_flags_for(self, of_experiment: dict[str, Any]) -> dict[str, Any]:
        """Returns the user's flags that apply to a run. Raises InputError if one contradicts the experiment."""
        given = self._given
        has_other_preset = of_experiment.get("preset", self.preset) != self.preset
        if has_other_preset:
            given = {name: value for name, value in given.items() if name in _FOR_ANY_PRESET}
        for name in (*of_experiment, *_ROW_FLAGS):
            if name in given and given[name] != of_experiment.get(name):
                raise InputError(f"The experiment sets --{name} itself. Choose rows with --methods, or use `train`.")
        return given


def _usual_imagenet_weights(given: dict[str, Any]) -> str:
    """Returns `--pretrained` for the setups that start from ImageNet. A backbone without such weights takes its own."""
    if given.get("pretrained") == "none":
        return "none"
    backbone = given.get("backbone") or PRESETS[given.get("preset", "paper")].settings["backbone"]
    encoder = ENCODERS[backbone]
    if encoder.imagenet:
        return "imagenet"
    return encoder.hub or "none"
