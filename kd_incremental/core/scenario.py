"""Cutting an ordered class list into steps, and which images and labels each step gets (Section 3)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kd_incremental.core.classes import VOID, is_background, lookup
from kd_incremental.core.errors import InputError


@dataclass(frozen=True)
class Step:
    index: int
    old: tuple[str, ...]
    """S_(k-1)"""
    new: tuple[str, ...]
    """U_k"""
    future: tuple[str, ...] = ()
    """The classes of the steps to come."""

    @property
    def seen(self) -> tuple[str, ...]:
        """S_k, in the order of the model's channels."""
        return self.old + self.new

    later = property(lambda self: self.future, doc="The name of `future` in released experiment files.")


@dataclass(frozen=True)
class ImageRule:
    """Takes the images that hold one of `any_of` (None: no such demand) and nothing of `none_of`."""

    any_of: tuple[str, ...] | None = None
    none_of: tuple[str, ...] = ()


def parse_scenario(scenario: str) -> tuple[int, int] | None:
    """(A, B) of `A-B`, or None for `joint`."""
    if scenario == "joint":
        return None
    match = re.fullmatch(r"(\d+)-(\d+)", scenario)
    if not match or int(match[2]) == 0:
        raise InputError(
            f"--scenario={scenario} is not a scenario. Give 'joint', or A-B for class 0 and A more, "
            "then B at a time (B at least 1), such as 15-5."
        )
    return int(match[1]), int(match[2])


def order_classes(names: Sequence[str], order: str, by_frequency: Sequence[str]) -> tuple[str, ...]:
    """The classes in the order of learning. A background is always first; unnamed classes come last."""
    if order == "default":
        first: Sequence[str] = ()
    elif order == "frequency":
        first = by_frequency
    else:
        first = lookup(order.split(","), names, "--order")
    return tuple(dict.fromkeys([*filter(is_background, names), *first, *names]))


def cut_into_steps(ordered: Sequence[str], scenario: str) -> list[Step]:
    """The last step takes what is left when B does not divide the later classes."""
    names = tuple(ordered)
    sizes = parse_scenario(scenario)
    if sizes is None:
        return [Step(0, (), names)]
    first = sizes[0] + 1
    each = sizes[1]
    if first + each > len(names):
        raise InputError(
            f"--scenario={scenario} needs at least {first + each} classes (class 0, {sizes[0]} more, then "
            f"{each}), but the data has {len(names)}. Choose smaller numbers, or --scenario=joint."
        )
    ends = [*range(first, len(names), each), len(names)]
    return [
        Step(index, names[:start], names[start:end], names[end:])
        for index, (start, end) in enumerate(zip([0, *ends], ends, strict=False))
    ]


def training_rule(step: Step, protocol: str) -> ImageRule:
    """Which images make D_k."""
    if protocol == "overlapped":
        return ImageRule(tuple(name for name in step.new if not is_background(name)))
    return ImageRule(step.new, step.future)


def evaluation_rule(step: Step, eval_images: str) -> ImageRule:
    if eval_images == "learned":
        return ImageRule(tuple(name for name in step.seen if not is_background(name)))
    return ImageRule(none_of=step.future if eval_images == "seen" else ())


def label_table(data_classes: Sequence[str], step: Step, protocol: str = "sequential") -> np.ndarray:
    """A [256] table from the data's mask values to the model's channels. Evaluation uses `sequential`."""
    table = np.full(256, VOID, np.int32)
    for value, name in enumerate(data_classes):
        if name in step.new or (name in step.old and protocol == "sequential"):
            table[value] = step.seen.index(name)
        elif protocol == "overlapped" or (protocol == "disjoint" and name in step.old):
            table[value] = 0
    return table
