"""The steps of a run with their images, checked before any training."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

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
    """A step with its images and its number of updates."""

    step: Step
    train: Split
    """D_k, the images that it trains on."""
    val: Split
    """The images that it is scored on."""
    updates: int
    of_base: "PlannedStep | None" = None
    """In the step right after a `--base`: the scenario's step 0, which that base replaces."""


@dataclass(frozen=True)
class Plan:
    """What a run will train on, step by step."""

    data: Dataset
    classes: tuple[Class, ...]
    """Every class of the run, in the order of the model's channels."""
    steps: tuple[PlannedStep, ...]
    """The steps to train. With a base model, step 0 is not among them."""


def make_plan(config: Config) -> Plan:
    """Opens the data, divides its classes among the steps, and selects each step's images.

    Raises:
        InputError: If the data, the scenario, the base model and the losses do not fit each other.
    """
    base_classes = read_spec(find_model(config.base)).classes if config.base else ()
    data = open_dataset(config, names_of(base_classes), same_data=config.scenario is not None)
    if config.images_per_class:
        data = with_few_images(data, config.images_per_class, config.seed)
    ordered = order_classes(names_of(data.classes), config.order, data.by_frequency)
    if base_classes:
        steps = _steps_after_base(names_of(base_classes), ordered, config)
    else:
        steps = cut_into_steps(ordered, str(config.scenario))

    data_classes = {item.name: item for item in data.classes}
    added_names = steps[-1].seen[len(base_classes) :]
    classes = extend(base_classes, [data_classes[name] for name in added_names])
    _check_background(config, classes[0].name)
    _check_new_classes(config, steps[0])

    trained_steps = steps[:1] if config.only_step_0 else steps
    planned = [_plan_step(step, data, config) for step in trained_steps]
    if base_classes and config.scenario:
        _warn_of_other_protocol(str(config.base), config.protocol)
        step_1 = steps[0]
        step_0 = Step(0, old=(), new=step_1.old, future=step_1.new + step_1.future)
        planned[0] = dataclasses.replace(planned[0], of_base=_plan_step(step_0, data, config))
    return Plan(data, classes, tuple(planned))


def with_few_images(data: Dataset, count: int, seed: int) -> Dataset:
    """Returns the data with only `count` training images chosen for each object class (`--images_per_class`).

    With the same seed, a larger count keeps the images of a smaller one. Held-out images come from the training split,
    so they count among the chosen, and are reduced too.
    """
    splits = [data.train, data.val] if data.config.holdout else [data.train]
    ids = np.concatenate([split.ids for split in splits])
    holds = np.concatenate([split.holds for split in splits])
    chosen_ids = set(ids[first_of_each_class(ids, holds, data.train.class_names, count, seed)])

    def reduced(split: Split) -> Split:
        return split.take(np.array([name in chosen_ids for name in split.ids]))

    val = reduced(data.val) if data.config.holdout else data.val
    return dataclasses.replace(data, train=reduced(data.train), val=val)


def first_of_each_class(
    ids: np.ndarray, holds: np.ndarray, class_names: Sequence[str], count: int, seed: int
) -> np.ndarray:
    """Shuffles some images, and chooses the first `count` that show each class other than the background.

    Args:
        ids: [images], their names. The shuffled order depends only on these and the seed.
        holds: bool [images, classes], which says which classes each image shows.
        class_names: The classes of `holds`.
        count: How many images to choose for each class. One image may serve several classes.
        seed: The seed of the shuffle.

    Returns:
        int [chosen images]: indices into `ids`, in ascending order.
    """
    order = np.argsort([short_digest([seed, name]) for name in ids])
    is_object = [not is_background(name) for name in class_names]
    shows_object = holds[order][:, is_object]
    is_among_first = shows_object & (shows_object.cumsum(axis=0) <= count)
    return np.sort(order[is_among_first.any(axis=1)])


def _plan_step(step: Step, data: Dataset, config: Config) -> PlannedStep:
    """Selects a step's images, and counts its updates."""
    # Without a scenario the data was gathered for this one step, so images without a new class are meant for it too.
    rule = training_rule(step, config.protocol) if config.scenario else ImageRule()
    train = data.train.select(rule)
    val = data.val.select(evaluation_rule(step, config.eval_images))
    # A step that adds no class takes its length from the old classes that its images show.
    class_count = len(step.new) or sum(train.shows(name) for name in step.old)
    return PlannedStep(step, train, val, config.updates_for(step.index, class_count, len(train)))


def check_trainable(plan: Plan) -> None:
    """Raises InputError if a step has no image of any new class, or none to be scored on. Warns of an absent class."""
    for planned in plan.steps:
        step = planned.step
        absent = [name for name in step.new if not planned.train.shows(name)]
        if step.new and len(absent) == len(step.new):
            raise InputError(
                f"Step {step.index} has no training image: none holds {', '.join(step.new)}"
                f"{' without a future class' if step.future else ''}. Add images, or change --scenario or --order."
            )
        if not len(planned.val):
            raise InputError(f"Step {step.index} has no image to be scored on. Add some, or try --eval_images=all.")
        if absent:
            log.warning("Step %d has no training image of %s.", step.index, ", ".join(absent))


def _steps_after_base(old: tuple[str, ...], ordered: Sequence[str], config: Config) -> list[Step]:
    """Returns the steps from step 1 on, for a base model that knows the classes `old`.

    Without a scenario there is one step, which adds every other class of `ordered`.
    """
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
    # The base's channels keep their order, even where `--order` has another.
    return [dataclasses.replace(step, old=old + step.old[len(old) :]) for step in rest]


def _warn_of_other_protocol(base: str, protocol: str) -> None:
    """Warns if the base saw other images than this run's step 0 would. `sequential` and `disjoint` see the same."""
    base_protocol = _protocol_of(find_model(base))
    if base_protocol and (base_protocol == "overlapped") != (protocol == "overlapped"):
        log.warning(
            "--base was trained under --protocol=%s, and this run is %s. Their step 0 has other images, so the "
            "result does not compare with a whole %s run.",
            base_protocol,
            protocol,
            protocol,
        )


def _protocol_of(model_file: Path) -> str | None:
    """Returns the protocol that a stored model was trained under, or None if that is not recorded."""
    protocol = read_spec(model_file).protocol
    if protocol is not None:
        return protocol
    # Format 1 records it only in the run's config.json.
    run = RunFolder(model_file.parent.parent)
    if model_file.parent.name.startswith("step_") and run.config_file.exists():
        return run.read_config()["settings"]["protocol"]
    return None


def _check_background(config: Config, first_class: str) -> None:
    """Raises InputError if the protocol or a loss needs class 0 to be a background, and it is not."""
    flags_in_need = [] if config.protocol == "sequential" else [f"--protocol={config.protocol}"]
    flags_in_need += [f"--loss={algorithm.name}" for algorithm in config.algorithms if algorithm.needs_background]
    if flags_in_need and not is_background(first_class):
        raise InputError(
            f"{flags_in_need[0]} needs a class named background, and this data has none: class 0 is {first_class!r}. "
            "Use --protocol=sequential and one of the paper's losses."
        )


def _check_new_classes(config: Config, first_step: Step) -> None:
    """Raises InputError if the run adds no class, and one of its losses can learn only new classes."""
    if first_step.new:
        return
    for algorithm in config.algorithms:
        if algorithm.needs_background:
            raise InputError(
                f"--loss={algorithm.name} learns only new classes, and this data has none. Use ridge or cls_t."
            )
