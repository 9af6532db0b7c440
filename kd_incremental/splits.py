"""Shows what was read, without training: each step's images, each class's share, and a contact sheet.

python -m kd_incremental.splits --dataset=voc --data_dir=DIR --scenario=15-1
python -m kd_incremental.splits --dataset=folder --data_dir=EXPORT --output=sheet.png

Without --output, the contact sheet goes into the data's cache.
"""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from kd_incremental.cli import flags
from kd_incremental.cli.command import Given, command
from kd_incremental.core.console import aligned
from kd_incremental.core.errors import InputError
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.settings.completion import make_config

if TYPE_CHECKING:
    from kd_incremental.training.plan import PlannedStep

log = logging.getLogger("kd_incremental")


@command(__doc__, (*flags.SCENARIO, "output", "json"))
def main(given: Given) -> None:
    as_json = given.pop("json", False)
    output = given.pop("output", None)
    config = make_config(**given)
    if output:
        _check_output(output, config.data_dir)
    start_tensorflow()
    from kd_incremental.experiment.reports.contact_sheet import class_summary, write_contact_sheet
    from kd_incremental.training.plan import make_plan

    plan = make_plan(config)
    cache = plan.data.train.folder
    wants_sheet = output or not as_json
    if cache and wants_sheet:
        sheet = Path(output or cache.path / "contact_sheet.png")
        write_contact_sheet(plan.data, sheet)
        log.info("Look at %s to see that the masks fit their images.", sheet)
    if as_json:
        print(_steps_as_json(plan.steps))
    else:
        print(_steps_as_table(plan.steps))
        print(f"\n{class_summary(plan.data)}")


def _check_output(output: str, data_dir: str | None) -> None:
    """Raises InputError unless the contact sheet's path is a PNG outside the data, which is never written to."""
    is_inside_data = data_dir and Path(output).resolve().is_relative_to(Path(data_dir).resolve())
    if is_inside_data or Path(output).suffix.lower() != ".png":
        raise InputError(f"--output={output} must be a .png file outside --data_dir.")


def _steps_as_json(steps: Sequence["PlannedStep"]) -> str:
    """Returns a JSON list of each step's new classes and the ids of its images."""
    entries = [
        {
            "step": planned.step.index,
            "new_classes": planned.step.new,
            "train_ids": list(planned.train.ids),
            "eval_ids": list(planned.val.ids),
        }
        for planned in steps
    ]
    return json.dumps(entries)


def _steps_as_table(steps: Sequence["PlannedStep"]) -> str:
    """Returns a table of each step's numbers of images, flush right, and then its new classes, flush left."""
    counts = [["step", "train", "eval"]]
    names = ["new classes"]
    for planned in steps:
        counts.append([str(planned.step.index), str(len(planned.train)), str(len(planned.val))])
        names.append(", ".join(planned.step.new))
    lines = zip(aligned(counts).splitlines(), names, strict=True)
    return "\n".join(f"{left}  {right}" for left, right in lines)


if __name__ == "__main__":
    raise SystemExit(main())
