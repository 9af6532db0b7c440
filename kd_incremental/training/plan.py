"""The steps of a run with their images, checked before any training."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kd_incremental.core.classes import Class, extend, is_background, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import short_digest
from kd_incremental.core.model_spec import find_model, read_spec
from kd_incremental.core.scenario import ImageRule, Step, cut_into_steps, evaluation_rule, order_classes, training_rule
from kd_incremental.data.pipeline.dataset import Dataset, Split, open_dataset
from kd_incremental.settings.config import Config
from kd_incremental.training.folder import RunFolder

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PlannedStep:
    step: Step
    train: Split
    val: Split
    updates: int
    of_base: "PlannedStep | None" = None
    """In the step right after a `--base`: the scenario's step 0, which that base replaces."""


@dataclass(frozen=True)
class Plan:
    data: Dataset
    classes: tuple[Class, ...]
    """Every class of the run, in the order of the model's channels."""
    steps: tuple[PlannedStep, ...]
    """The steps to train. With a base model, step 0 is not among them."""


def make_plan(config: Config) -> Plan:
    known = read_spec(find_model(config.base)).classes if config.base else ()
    data = open_dataset(config, names_of(known), same_data=config.scenario is not None)
    if config.images_per_class:
        data = with_few_images(data, config.images_per_class, config.seed)
    ordered = order_classes(names_of(data.classes), config.order, data.by_frequency)
    steps = _continue_from(known, ordered, config) if known else cut_into_steps(ordered, str(config.scenario))
    by_name = {item.name: item for item in data.classes}
    classes = extend(known, [by_name[name] for name in steps[-1].seen[len(known) :]])
    _check_background(config, classes[0].name)
    if not steps[0].new and (
        unfit := [algorithm.name for algorithm in config.algorithms if algorithm.needs_background]
    ):
        raise InputError(f"--loss={unfit[0]} learns only new classes, and this data has none. Use ridge or cls_t.")
    planned = [_plan_step(step, data, config) for step in (steps[:1] if config.only_step_0 else steps)]
    if known and config.scenario:
        _check_protocol(str(config.base), config.protocol)
        first = Step(0, (), steps[0].old, steps[0].new + steps[0].future)
        planned[0] = dataclasses.replace(planned[0], of_base=_plan_step(first, data, config))
    return Plan(data, classes, tuple(planned))


def with_few_images(data: Dataset, count: int, seed: int) -> Dataset:
    """Of each class but the background, the first training images in a shuffled order. A larger count adds to them.

    Held-out images are training images too, so they take part.
    """
    splits = {"train": data.train} | ({"val": data.val} if data.config.holdout else {})
    ids, holds = (np.concatenate([getattr(split, key) for split in splits.values()]) for key in ("ids", "holds"))
    chosen = {*ids[first_of_each_class(ids, holds, data.train.class_names, count, seed)]}
    fewer: dict[str, Any] = {
        key: split.take(np.array([i in chosen for i in split.ids])) for key, split in splits.items()
    }
    return dataclasses.replace(data, **fewer)


def first_of_each_class(
    ids: np.ndarray, holds: np.ndarray, class_names: Sequence[str], count: int, seed: int
) -> np.ndarray:
    """Returns the places of the first `count` images of each object class, in an order that the seed shuffles.

    `holds` is bool [images, classes], and says which classes each image shows.
    """
    order = np.argsort([short_digest([seed, name]) for name in ids])
    shows_object = holds[order][:, [not is_background(name) for name in class_names]]
    is_among_first = shows_object & (shows_object.cumsum(axis=0) <= count)
    return np.sort(order[is_among_first.any(axis=1)])


def _plan_step(step: Step, data: Dataset, config: Config) -> PlannedStep:
    # Data gathered for one step is all meant for it, images without a new class included.
    train = data.train.select(training_rule(step, config.protocol) if config.scenario else ImageRule())
    val = data.val.select(evaluation_rule(step, config.eval_images))
    return PlannedStep(
        step, train, val, config.updates_for(step.index, len(step.new) or sum(map(train.shows, step.old)), len(train))
    )


def check_trainable(plan: Plan) -> None:
    for planned in plan.steps:
        step = planned.step
        train = planned.train
        absent = [name for name in step.new if not train.shows(name)]
        if step.new and len(absent) == len(step.new):
            raise InputError(
                f"Step {step.index} has no training image: none holds {', '.join(step.new)}"
                f"{' without a future class' if step.future else ''}. Add images, or change --scenario or --order."
            )
        if not len(planned.val):
            raise InputError(f"Step {step.index} has no image to be scored on. Add some, or try --eval_images=all.")
        if absent:
            log.warning("Step %d has no training image of %s.", step.index, ", ".join(absent))


def _continue_from(known: Sequence[Class], ordered: Sequence[str], config: Config) -> list[Step]:
    old = names_of(known)
    if config.scenario is None:
        new = tuple(name for name in ordered if name not in old)
        if not new:
            log.info("%s knows every class of the data, so this step adds images and no class.", config.base)
        return [Step(1, old, new)]
    first, *rest = cut_into_steps(ordered, config.scenario)
    if set(old) != set(first.new):
        raise InputError(
            f"--base knows {', '.join(old)}; but step 0 of --scenario={config.scenario} has {', '.join(first.new)}. "
            "Check --dataset, --scenario and --order."
        )
    return [dataclasses.replace(step, old=old + step.old[len(old) :]) for step in rest]


def _check_protocol(base: str, protocol: str) -> None:
    """Warns if the base saw other images than this run's step 0 would. `sequential` and `disjoint` see the same."""
    file = find_model(base)
    theirs = read_spec(file).protocol
    run = RunFolder(file.parent.parent)
    if theirs is None and file.parent.name.startswith("step_") and run.config_file.exists():  # Format 1.
        theirs = run.read_config()["settings"]["protocol"]
    if theirs and (theirs == "overlapped") != (protocol == "overlapped"):
        log.warning(
            "--base was trained under --protocol=%s, and this run is %s. Their step 0 has other images, so the "
            "result does not compare with a whole %s run.",
            theirs,
            protocol,
            protocol,
        )


def _check_background(config: Config, first_class: str) -> None:
    needs = [] if config.protocol == "sequential" else [f"--protocol={config.protocol}"]
    needs += [f"--loss={algorithm.name}" for algorithm in config.algorithms if algorithm.needs_background]
    if needs and not is_background(first_class):
        raise InputError(
            f"{needs[0]} needs a class named background, and this data has none: class 0 is {first_class!r}. "
            "Use --protocol=sequential and one of the paper's losses."
        )
