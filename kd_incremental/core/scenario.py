"""Cutting an ordered class list into steps, and which images and labels each step gets (Section 3).

In the paper's notation, step k learns the new classes U_k from the images D_k, and then knows S_k = S_(k-1) + U_k.
The protocol decides which images make D_k, and how their pixels are labelled:

    protocol     D_k: the images that hold            old classes   future classes
    sequential   a new class and no future class      labelled      void
    disjoint     a new class and no future class      background    void
    overlapped   a new class other than background    background    background
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kd_incremental.core.classes import VOID, is_background, lookup, objects
from kd_incremental.core.errors import InputError

_BACKGROUND_CHANNEL = 0


@dataclass(frozen=True)
class Step:
    """The classes of one step of a scenario, by name.

    Attributes:
        index: The step's number k, from 0.
        old: S_(k-1), the classes that earlier steps learned. Empty in step 0.
        new: U_k, the classes that this step learns.
        future: The classes that later steps will learn.
    """

    index: int
    old: tuple[str, ...]
    new: tuple[str, ...]
    future: tuple[str, ...] = ()

    @property
    def seen(self) -> tuple[str, ...]:
        """Returns S_k, the old classes and then the new ones, which is the order of the model's channels."""
        return self.old + self.new

    @property
    def later(self) -> tuple[str, ...]:
        """Returns `future`. Released experiment files use this name."""
        return self.future


@dataclass(frozen=True)
class ImageRule:
    """Selects images by the classes in their masks. The default selects every image.

    Attributes:
        any_of: An image must hold at least one of these classes. None makes no such demand.
        none_of: An image must hold none of these classes.
    """

    any_of: tuple[str, ...] | None = None
    none_of: tuple[str, ...] = ()


def parse_scenario(scenario: str) -> tuple[int, int] | None:
    """Reads the two numbers of a scenario's name.

    Args:
        scenario: "A-B", such as "15-5", or "joint" for all classes in one step.

    Returns:
        (A, B), where step 0 learns class 0 and A more classes, and each later step learns B. None for "joint".

    Raises:
        InputError: If the name has another form, or B is 0.
    """
    if scenario == "joint":
        return None
    match = re.fullmatch(r"(?P<first>\d+)-(?P<later>\d+)", scenario)
    if not match or int(match["later"]) == 0:
        raise InputError(
            f"--scenario={scenario} is not a scenario. Give 'joint', or A-B for class 0 and A more, "
            "then B at a time (B at least 1), such as 15-5."
        )
    return int(match["first"]), int(match["later"])


def order_classes(names: Sequence[str], order: str, by_frequency: Sequence[str]) -> tuple[str, ...]:
    """Puts the classes in the order in which they are learned.

    Args:
        names: Every class, in the data set's own order.
        order: "default" for that order, "frequency", or class names with commas between them.
        by_frequency: The classes from the most frequent to the least. Only "frequency" reads it.

    Returns:
        Each class once: the background if there is one, then those that `order` names, then the rest.

    Raises:
        InputError: If `order` names an unknown class, or one class twice.
    """
    if order == "default":
        chosen: Sequence[str] = ()
    elif order == "frequency":
        chosen = by_frequency
    else:
        chosen = lookup(order.split(","), names, "--order")
    background = filter(is_background, names)
    without_repeats = dict.fromkeys([*background, *chosen, *names])
    return tuple(without_repeats)


def cut_into_steps(ordered: Sequence[str], scenario: str) -> list[Step]:
    """Divides the classes among the steps of a scenario.

    Args:
        ordered: Every class, in the order of learning.
        scenario: "A-B" or "joint"; see `parse_scenario`.

    Returns:
        The steps, from step 0 on. The last has fewer than B new classes if B does not divide what step 0 leaves.

    Raises:
        InputError: If there are too few classes for step 0 and one full step after it.
    """
    names = tuple(ordered)
    sizes = parse_scenario(scenario)
    if sizes is None:
        return [Step(0, old=(), new=names)]
    beside_class_0, later_size = sizes
    first_size = 1 + beside_class_0
    if first_size + later_size > len(names):
        raise InputError(
            f"--scenario={scenario} needs at least {first_size + later_size} classes (class 0, {beside_class_0} more, "
            f"then {later_size}), but the data has {len(names)}. Choose smaller numbers, or --scenario=joint."
        )
    boundaries = [0, *range(first_size, len(names), later_size), len(names)]
    return [
        Step(index, old=names[:start], new=names[start:end], future=names[end:])
        for index, (start, end) in enumerate(itertools.pairwise(boundaries))
    ]


def training_rule(step: Step, protocol: str) -> ImageRule:
    """Says which training images make D_k.

    Args:
        step: The step to train.
        protocol: "sequential", "disjoint" or "overlapped"; see the top of this file.

    Returns:
        The rule that selects D_k from the training split.
    """
    if protocol == "overlapped":
        return ImageRule(any_of=tuple(objects(step.new)))
    return ImageRule(any_of=step.new, none_of=step.future)


def evaluation_rule(step: Step, eval_images: str) -> ImageRule:
    """Says which validation images a step is scored on.

    Args:
        step: The step to score.
        eval_images: "seen" for the images without a future class, "learned" for those with a learned class other
            than the background, or "all".

    Returns:
        The rule that selects them from the validation split.
    """
    if eval_images == "learned":
        return ImageRule(any_of=tuple(objects(step.seen)))
    if eval_images == "seen":
        return ImageRule(none_of=step.future)
    return ImageRule()


def label_table(data_classes: Sequence[str], step: Step, protocol: str = "sequential") -> np.ndarray:
    """Builds the look-up table that turns a mask of the data set into the labels of a step: `table[mask]`.

    Args:
        data_classes: The data set's class names, in the order of their mask values.
        step: The step whose labels are wanted.
        protocol: How old and future classes are labelled; see the top of this file. Evaluation uses "sequential".

    Returns:
        int32 [256]: for each mask value the model's channel, or `VOID` if its pixels are ignored.
    """
    table = np.full(256, VOID, np.int32)
    for value, name in enumerate(data_classes):
        is_old = name in step.old
        if name in step.new or (is_old and protocol == "sequential"):
            table[value] = step.seen.index(name)
        elif protocol == "overlapped" or (is_old and protocol == "disjoint"):
            table[value] = _BACKGROUND_CHANNEL
    return table
