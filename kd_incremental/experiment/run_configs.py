"""The config of each run of an experiment. Equal runs get one folder, which is how they are shared."""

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
from kd_incremental.experiment.first_steps import first_step_of
from kd_incremental.methods import SETTINGS
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.settings.completion import make_config
from kd_incremental.settings.config import Config
from kd_incremental.settings.presets import PRESETS

_FOR_ANY_PRESET = (*READING_FLAGS, "data_dir", "holdout", "images_per_class", "feature_dir", "seed", "strategy")


class Configs:
    """Makes the configs of an experiment's runs. `given` are the user's flags, and `output_dir` holds `runs/`."""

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
        self._given = given
        self._runs = output_dir.resolve() / "runs"
        self.whole_runs = bool(run_seeds)
        self.preset = given.get("preset")
        # Without --run_seeds, a setup's own seed decides its step 0.
        self._first_seeds = [{"seed": seed} for seed in dict.fromkeys(run_seeds)] or [{}]
        self._seeds = tuple(dict.fromkeys(seeds or run_seeds)) or (given.get("seed", 0),)
        encoder = ENCODERS[given.get("backbone") or PRESETS[given.get("preset", "paper")].settings["backbone"]]
        self._imagenet = imagenet or (
            "none" if given.get("pretrained") == "none" else "imagenet" if encoder.imagenet else encoder.hub or "none"
        )

    def of(self, setup: Setup, method: Method) -> list[Config]:
        """A row's config for each seed. Without `--run_seeds`, there is only one M_0 and one joint model."""
        if method == JOINT:
            changes = {"scenario": "joint", "order": "default", "protocol": "sequential"}
            return [self._make(setup, FINE_TUNING, **seed, **changes) for seed in self._first_seeds]
        if method == first_step_of(method):
            # Step 0 depends neither on the size of later steps nor on how they are labelled.
            method = FINE_TUNING if method == BASE else method
            protocol = "sequential" if setup.protocol == "disjoint" else setup.protocol
            changes = {"scenario": f"{setup.scenario.split('-')[0]}-1", "protocol": protocol}
            return [self._make(setup, method, only_step_0=True, **seed, **changes) for seed in self._first_seeds]
        bases = itertools.cycle(
            str(base.folder / "step_0" / MODEL_FILE) for base in self.of(setup, first_step_of(method))
        )
        return [self._make(setup, method, base=next(bases), pretrained="none", seed=seed) for seed in self._seeds]

    def steps(self, setup: Setup) -> list[Step]:
        config = self.of(setup, BASE)[0]
        if setup.order == "frequency" and not paper_frequency_order(config):
            raise InputError(
                f"An experiment on {setup.dataset} must spell out its order; `splits --order=frequency` shows it."
            )
        ordered = order_classes(names_of(list_classes(config)), setup.order, paper_frequency_order(config))
        return cut_into_steps(ordered, setup.scenario)

    def updates(self, config: Config) -> list[int]:
        """The updates of each step that the run trains; 0 where they depend on the number of images."""
        steps = cut_into_steps(names_of(list_classes(config)), str(config.scenario))
        trained = steps[:1] if config.only_step_0 else steps[1:] if config.base else steps
        return [0 if config.epochs else config.updates_for(step.index, len(step.new), 0) for step in trained]

    def _make(self, setup: Setup, method: Method, **changes: Any) -> Config:
        fixed = {name: getattr(setup, name) for name in ("dataset", "scenario", "order", "protocol")}
        fixed |= setup.settings | method.settings
        given = self._given
        if fixed.get("preset", self.preset) != self.preset:  # The user's flags for the network are not meant for it.
            given = {name: value for name, value in given.items() if name in _FOR_ANY_PRESET}
        for name in (*fixed, "base", *(name for name, setting in SETTINGS.items() if setting.changes_row)):
            if name in given and given[name] != fixed.get(name):
                raise InputError(f"The experiment sets --{name} itself. Choose rows with --methods, or use `train`.")
        settings = setup.defaults | given | fixed | ({"pretrained": self._imagenet} if setup.imagenet else {})
        config = make_config(read_base=False, **settings | changes)
        return dataclasses.replace(config, output_dir=str(self._runs / config.name))
