"""The layouts of the paper's tables. Each cell says which score of which run it shows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kd_incremental.core.scenario import Step
from kd_incremental.experiment.design import BASE, FINE_TUNING, JOINT, Method, Setup
from kd_incremental.experiment.first_steps import first_step_of

_MEANS = {"mIoU": "miou", "mPA": "mpa", "mCA": "mca"}


class Score(NamedTuple):
    setup: Setup
    method: Method
    step: int
    metric: str
    """A key of metrics.json."""
    classes: tuple[str, ...] = ()
    """For `iou` and `accuracy`: the classes to average."""


# No score: the cell does not apply. Two: the first less the second.
Cell = tuple[Score, ...]
# Cells by row label and column heading.
Grid = dict[str, dict[str, Cell]]
StepsOf = Callable[[Setup], list[Step]]


@dataclass(frozen=True)
class Table:
    number: str
    title: str
    layout: Callable[[StepsOf], Grid]
    preset: str = "paper"
    """The one whose runs may be compared with the published numbers."""


class _Model(NamedTuple):
    """A row: a method after one of its steps."""

    setup: Setup
    method: Method
    step: int
    seen: tuple[str, ...]

    def cell(self, metric: str, classes: tuple[str, ...] = ()) -> Cell:
        known = set(classes) <= set(self.seen)
        return (Score(self.setup, self.method, self.step, metric, classes),) if known else ()

    def means(self) -> dict[str, Cell]:
        return {heading: self.cell(metric) for heading, metric in _MEANS.items()}


def _models(setup: Setup, steps: list[Step], methods: Sequence[Method], joint: bool = True) -> dict[str, _Model]:
    """Each method at its last step, then the paper's two reference rows."""
    first = steps[0]
    last = steps[-1]
    rows = {method.label: _Model(setup, method, last.index, last.seen) for method in methods}
    rows[f"M_0 (0-{len(first.seen) - 1})"] = _Model(setup, BASE, 0, first.seen)
    return rows | ({f"M_0 (0-{len(last.seen) - 1})": _Model(setup, JOINT, 0, last.seen)} if joint else {})


def _old_and_new(steps: list[Step]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return steps[0].new, steps[0].future


def _step_label(step: Step) -> str:
    first = len(step.old)
    last = len(step.seen) - 1
    return f"M_{step.index} ({first if first == last else f'{first}-{last}'})"


def per_class(number: str, setup: Setup, methods: Sequence[Method], metric: str = "iou", joint: bool = True) -> Table:
    """Each class's IoU or accuracy, with the means of the old and the new ones."""
    name, mean = {"iou": ("IoU", "mIoU"), "accuracy": ("pixel accuracy", "mCA")}[metric]

    def layout(steps_of: StepsOf) -> Grid:
        old, new = _old_and_new(steps_of(setup))
        columns = {**{c: (c,) for c in old}, f"{mean} old": old, **{c: (c,) for c in new}}
        columns |= {f"{mean} new": new} if len(new) > 1 else {}
        return {
            label: {heading: model.cell(metric, classes) for heading, classes in columns.items()} | model.means()
            for label, model in _models(setup, steps_of(setup), methods, joint).items()
        }

    return Table(number, f"Per-class {name} on {setup.title}", layout)


def summary(
    number: str, title: str, setups: Mapping[str, Setup] | Setup, methods: Sequence[Method], joint: bool = True
) -> Table:
    """mIoU old, new and overall, for one setup or for several side by side under their names."""

    def layout(steps_of: StepsOf) -> Grid:
        grid: Grid = {}
        for prefix, setup in ({"": setups} if isinstance(setups, Setup) else setups).items():
            old, new = _old_and_new(steps_of(setup))
            for label, model in _models(setup, steps_of(setup), methods, joint).items():
                cells = {
                    "mIoU old": model.cell("iou", old),
                    "mIoU new": model.cell("iou", new),
                    "mIoU": model.cell("miou"),
                }
                grid.setdefault(label, {}).update({f"{prefix} {key}".strip(): cell for key, cell in cells.items()})
        return grid

    return Table(number, title, layout)


def final_scores(number: str, setup: Setup, methods: Sequence[Method], objects_only: Sequence[Method] = ()) -> Table:
    """Old, new and all, as later work reports them. The means of `objects_only` leave the background out."""

    def layout(steps_of: StepsOf) -> Grid:
        grid = {}
        last = steps_of(setup)[-1]
        for method in methods:
            old, new = _old_and_new(steps_of(setup))
            model = _Model(setup, method, 0 if method == JOINT else last.index, last.seen)
            old = old[1:] if method in objects_only else old
            columns = {"mIoU old": old, "mIoU new": new, "mIoU": old + new}
            grid[method.label] = {heading: model.cell("iou", classes) for heading, classes in columns.items()}
        return grid

    return Table(number, f"After the last step of {setup.title}", layout, "later")


def methods_by_step(number: str, setup: Setup, methods: Sequence[Method]) -> Table:
    """A row for each step from step 0 on, with each method's means over the old, the new and all classes so far."""

    def layout(steps_of: StepsOf) -> Grid:
        grid: Grid = {}
        old, _ = _old_and_new(steps_of(setup))
        for step in steps_of(setup):
            added = step.seen[len(old) :]
            for method in methods:
                model = _Model(setup, method if step.index else first_step_of(method), step.index, step.seen)
                cells = {"mIoU old": model.cell("iou", old), "mIoU new": model.cell("iou", added) if added else ()}
                row = grid.setdefault(_step_label(step), {})
                row |= {f"{method.label} {heading}": cell for heading, cell in (cells | model.means()).items()}
        return grid

    return Table(number, f"Every method after each step of {setup.title}", layout)


def classes_by_step(number: str, setup: Setup, method: Method) -> Table:
    def layout(steps_of: StepsOf) -> Grid:
        steps = steps_of(setup)
        base, joint = _models(setup, steps, ()).items()
        between = [(_step_label(step), _Model(setup, method, step.index, step.seen)) for step in steps[1:]]
        return {
            label: {name: model.cell("iou", (name,)) for name in steps[-1].seen} | model.means()
            for label, model in (base, *between, joint)
        }

    return Table(number, f"Per-class IoU of {method.label} after each step of {setup.title}", layout)


def pretraining(number: str, pairs: Sequence[tuple[Setup, Setup]], methods: Sequence[Method], gaps: bool) -> Table:
    """Final mIoU from ImageNet (I) and from MSCOCO (M). With `gaps`: M less I, and each less fine-tuning."""

    def layout(steps_of: StepsOf) -> Grid:
        def final(setup: Setup, method: Method) -> Score:
            return Score(setup, method, steps_of(setup)[-1].index, "miou")

        grid: Grid = {}
        for method in methods:
            for imagenet, coco in pairs:
                i = final(imagenet, method)
                m = final(coco, method)
                cells: dict[str, Cell] = {"ImageNet": (i,), "MSCOCO": (m,)}
                if gaps:
                    cells = {
                        "M - I": (m, i),
                        "I - FT": (i, final(imagenet, FINE_TUNING)),
                        "M - FT": (m, final(coco, FINE_TUNING)),
                    }
                grid.setdefault(method.label, {}).update(
                    {f"{coco.scenario} {key}": cell for key, cell in cells.items()}
                )
        return grid

    title = "Differences in mIoU: MSCOCO (M), ImageNet (I), fine-tuning (FT)" if gaps else "mIoU by pretraining"
    return Table(number, f"{title}, on VOC2012", layout)
