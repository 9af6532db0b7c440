"""The layouts of the paper's tables. An experiment's file lists what these functions return in `TABLES`.

A table holds no numbers. Each cell says which score of which run it shows, and `reproduce` trains those runs.
Throughout, the old classes are those of step 0, and the new classes are those of all later steps.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kd_incremental.core.scenario import Step
from kd_incremental.experiment.design import BASE, FINE_TUNING, JOINT, Method, Setup
from kd_incremental.experiment.first_steps import first_step_of

_MEANS = {"mIoU": "miou", "mPA": "mpa", "mCA": "mca"}


class Score(NamedTuple):
    """Names one score of one run. With several seeds, the report shows its mean over them.

    Attributes:
        setup: The run's setup.
        method: The run's method, or `BASE` or `JOINT`.
        step: The step after which the model is scored. It is 0 for `BASE` and `JOINT`.
        metric: A key of that step's metrics.json, such as "miou", "mpa", "mca", "iou" or "accuracy".
        classes: For "iou" and "accuracy", which have a value for each class: the classes to average.
    """

    setup: Setup
    method: Method
    step: int
    metric: str
    classes: tuple[str, ...] = ()


Cell = tuple[Score, ...]
"""What a cell shows: no score if it does not apply, one score, or two for the first minus the second."""

Grid = dict[str, dict[str, Cell]]
"""A table's cells, by row label and then by column heading."""

StepsOf = Callable[[Setup], list[Step]]
"""A function that returns a setup's steps, with the names of their classes."""


@dataclass(frozen=True)
class Table:
    """One table of an experiment. Build it yourself for a layout that this module lacks.

    Attributes:
        number: Its name in the caption and in file names, such as "1" or "S6". Published numbers are read from
            published/table_NUMBER.csv beside the experiment's file, if that exists.
        title: The start of its caption.
        layout: A function that takes a `StepsOf` and returns the cells. It is called once the user's flags are known,
            since those can decide what the classes are.
        preset: The preset whose runs may be compared with the published numbers: "paper" or "later".
    """

    number: str
    title: str
    layout: Callable[[StepsOf], Grid]
    preset: str = "paper"


class _Model(NamedTuple):
    """The model that a method has made after one of its steps, which knows the classes `seen`."""

    setup: Setup
    method: Method
    step: int
    seen: tuple[str, ...]

    def cell(self, metric: str, classes: tuple[str, ...] = ()) -> Cell:
        """Returns the cell for one of the model's scores. It is empty unless the model knows all of `classes`."""
        if not set(classes) <= set(self.seen):
            return ()
        return (Score(self.setup, self.method, self.step, metric, classes),)

    def means(self) -> dict[str, Cell]:
        """Returns the cells for mIoU, mPA and mCA, by heading."""
        return {heading: self.cell(metric) for heading, metric in _MEANS.items()}


def _reference_row(setup: Setup, method: Method, classes: tuple[str, ...]) -> dict[str, _Model]:
    """Returns the row of `BASE` or `JOINT`, which learn `classes` in one step, under a label such as "M_0 (0-15)"."""
    return {f"M_0 (0-{len(classes) - 1})": _Model(setup, method, 0, classes)}


def _final_rows(setup: Setup, steps: list[Step], methods: Sequence[Method], joint: bool) -> dict[str, _Model]:
    """Returns by row label each method's last model, then M_0, and then the joint model if `joint` is set."""
    last = steps[-1]
    rows = {method.label: _Model(setup, method, last.index, last.seen) for method in methods}
    rows |= _reference_row(setup, BASE, steps[0].seen)
    if joint:
        rows |= _reference_row(setup, JOINT, last.seen)
    return rows


def _old_and_new(steps: list[Step]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Returns the classes of step 0, and those of all later steps."""
    return steps[0].new, steps[0].future


def _step_label(step: Step) -> str:
    """Returns a step's model with the numbers of its new classes, such as "M_1 (16)" or "M_1 (16-20)"."""
    first = len(step.old)
    last = len(step.seen) - 1
    numbers = str(first) if first == last else f"{first}-{last}"
    return f"M_{step.index} ({numbers})"


def per_class(number: str, setup: Setup, methods: Sequence[Method], metric: str = "iou", joint: bool = True) -> Table:
    """Lays out each class's score after the last step, as the paper's Table 1 does.

    Args:
        number: The table's name; see `Table`.
        setup: The task.
        methods: The methods to compare.
        metric: "iou", or "accuracy" for each class's pixel accuracy.
        joint: Whether to add the joint model, which then has to be trained.

    Returns:
        A table with a row for each method, for M_0 and for the joint model. Its columns are the old classes and their
        mean, the new classes and (if there are several) their mean, and then mIoU, mPA and mCA.
    """
    metric_name, mean_name = {"iou": ("IoU", "mIoU"), "accuracy": ("pixel accuracy", "mCA")}[metric]

    def layout(steps_of: StepsOf) -> Grid:
        steps = steps_of(setup)
        old, new = _old_and_new(steps)
        classes_by_heading: dict[str, tuple[str, ...]] = {name: (name,) for name in old}
        classes_by_heading[f"{mean_name} old"] = old
        classes_by_heading |= {name: (name,) for name in new}
        if len(new) > 1:
            classes_by_heading[f"{mean_name} new"] = new

        grid: Grid = {}
        for label, model in _final_rows(setup, steps, methods, joint).items():
            cells = {heading: model.cell(metric, classes) for heading, classes in classes_by_heading.items()}
            grid[label] = cells | model.means()
        return grid

    return Table(number, f"Per-class {metric_name} on {setup.title}", layout)


def summary(
    number: str, title: str, setups: Mapping[str, Setup] | Setup, methods: Sequence[Method], joint: bool = True
) -> Table:
    """Lays out the mean IoUs after the last step, for one setup or for several side by side.

    Args:
        number: The table's name; see `Table`.
        title: The start of its caption.
        setups: One setup, or several by a name that goes before their column headings.
        methods: The methods to compare.
        joint: Whether to add the joint model, which then has to be trained.

    Returns:
        A table with a row for each method, for M_0 and for the joint model. Each setup has three columns: the mIoU of
        the old classes, of the new ones, and of all.
    """
    setups_by_name = {"": setups} if isinstance(setups, Setup) else setups

    def layout(steps_of: StepsOf) -> Grid:
        grid: Grid = {}
        for name, setup in setups_by_name.items():
            steps = steps_of(setup)
            old, new = _old_and_new(steps)
            for label, model in _final_rows(setup, steps, methods, joint).items():
                cells = {
                    "mIoU old": model.cell("iou", old),
                    "mIoU new": model.cell("iou", new),
                    "mIoU": model.cell("miou"),
                }
                row = grid.setdefault(label, {})
                row |= {f"{name} {heading}".strip(): cell for heading, cell in cells.items()}
        return grid

    return Table(number, title, layout)


def final_scores(number: str, setup: Setup, methods: Sequence[Method], objects_only: Sequence[Method] = ()) -> Table:
    """Lays out the mean IoUs after the last step, as the papers after this one report them.

    Args:
        number: The table's name; see `Table`.
        setup: The task.
        methods: The methods to compare. Put `JOINT` among them for a row of the joint model.
        objects_only: The methods whose means leave out class 0, the background.

    Returns:
        A table with a row for each method, and columns for the mIoU of the old classes, of the new ones, and of all.
        Its published numbers are compared with runs of the preset "later".
    """

    def layout(steps_of: StepsOf) -> Grid:
        steps = steps_of(setup)
        last = steps[-1]
        all_old, new = _old_and_new(steps)
        grid: Grid = {}
        for method in methods:
            final_step = 0 if method == JOINT else last.index
            model = _Model(setup, method, final_step, last.seen)
            old = all_old[1:] if method in objects_only else all_old
            grid[method.label] = {
                "mIoU old": model.cell("iou", old),
                "mIoU new": model.cell("iou", new),
                "mIoU": model.cell("iou", old + new),
            }
        return grid

    return Table(number, f"After the last step of {setup.title}", layout, preset="later")


def methods_by_step(number: str, setup: Setup, methods: Sequence[Method]) -> Table:
    """Lays out several methods' means after every step, as the paper's Table 8 does.

    Args:
        number: The table's name; see `Table`.
        setup: The task.
        methods: The methods to compare.

    Returns:
        A table with a row for each step, from step 0 on. Each method has five columns: the mIoU of the old classes and
        of the new ones so far, and then mIoU, mPA and mCA over both.
    """

    def layout(steps_of: StepsOf) -> Grid:
        steps = steps_of(setup)
        old, _ = _old_and_new(steps)
        grid: Grid = {}
        for step in steps:
            new_so_far = step.seen[len(old) :]
            for method in methods:
                trained_by = first_step_of(method) if step.index == 0 else method
                model = _Model(setup, trained_by, step.index, step.seen)
                cells = {
                    "mIoU old": model.cell("iou", old),
                    "mIoU new": model.cell("iou", new_so_far) if new_so_far else (),
                    **model.means(),
                }
                row = grid.setdefault(_step_label(step), {})
                row |= {f"{method.label} {heading}": cell for heading, cell in cells.items()}
        return grid

    return Table(number, f"Every method after each step of {setup.title}", layout)


def classes_by_step(number: str, setup: Setup, method: Method) -> Table:
    """Lays out each class's IoU after every step of one method, as the paper's Table 9 does.

    Args:
        number: The table's name; see `Table`.
        setup: The task.
        method: The method to follow.

    Returns:
        A table with a row for M_0, for each later step and for the joint model. Its columns are the classes, and then
        mIoU, mPA and mCA.
    """

    def layout(steps_of: StepsOf) -> Grid:
        steps = steps_of(setup)
        classes = steps[-1].seen
        rows = _reference_row(setup, BASE, steps[0].seen)
        rows |= {_step_label(step): _Model(setup, method, step.index, step.seen) for step in steps[1:]}
        rows |= _reference_row(setup, JOINT, classes)

        grid: Grid = {}
        for label, model in rows.items():
            cells = {name: model.cell("iou", (name,)) for name in classes}
            grid[label] = cells | model.means()
        return grid

    return Table(number, f"Per-class IoU of {method.label} after each step of {setup.title}", layout)


def pretraining(number: str, pairs: Sequence[tuple[Setup, Setup]], methods: Sequence[Method], gaps: bool) -> Table:
    """Lays out the final mIoU from ImageNet weights (I) and from MSCOCO weights (M), as Tables 12 and S4 do.

    Args:
        number: The table's name; see `Table`.
        pairs: For each scenario, its setup from ImageNet and then its setup from MSCOCO.
        methods: The methods to compare.
        gaps: Whether to show differences in place of the scores.

    Returns:
        A table with a row for each method. Each scenario has the columns I and M; or with `gaps`, M minus I, and then
        I and M, each minus fine-tuning (FT) from the same weights.
    """

    def layout(steps_of: StepsOf) -> Grid:
        def final_miou(setup: Setup, method: Method) -> Score:
            return Score(setup, method, steps_of(setup)[-1].index, "miou")

        grid: Grid = {}
        for method in methods:
            for imagenet, coco in pairs:
                from_imagenet = final_miou(imagenet, method)
                from_coco = final_miou(coco, method)
                cells: dict[str, Cell]
                if gaps:
                    cells = {
                        "M - I": (from_coco, from_imagenet),
                        "I - FT": (from_imagenet, final_miou(imagenet, FINE_TUNING)),
                        "M - FT": (from_coco, final_miou(coco, FINE_TUNING)),
                    }
                else:
                    cells = {"ImageNet": (from_imagenet,), "MSCOCO": (from_coco,)}
                row = grid.setdefault(method.label, {})
                row |= {f"{coco.scenario} {heading}": cell for heading, cell in cells.items()}
        return grid

    title = "Differences in mIoU: MSCOCO (M), ImageNet (I), fine-tuning (FT)" if gaps else "mIoU by pretraining"
    return Table(number, f"{title}, on VOC2012", layout)
