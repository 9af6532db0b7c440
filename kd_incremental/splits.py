"""Shows what was read, without training: each step's images, each class's share, and a contact sheet.

python -m kd_incremental.splits --dataset=voc --data_dir=DIR --scenario=15-1
python -m kd_incremental.splits --dataset=folder --data_dir=EXPORT --output=sheet.png

Without --output, the contact sheet goes into the data's cache.
"""

import json
import logging
from pathlib import Path

from kd_incremental.cli import flags
from kd_incremental.cli.command import Given, command
from kd_incremental.core.console import aligned
from kd_incremental.core.errors import InputError
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.settings.completion import make_config

log = logging.getLogger("kd_incremental")


@command(__doc__, (*flags.SCENARIO, "output", "json"))
def main(given: Given) -> None:
    as_json = given.pop("json", False)
    output = given.pop("output", None)
    config = make_config(**given)
    inside = output and config.data_dir and Path(output).resolve().is_relative_to(Path(config.data_dir).resolve())
    if output and (inside or Path(output).suffix.lower() != ".png"):
        raise InputError(f"--output={output} must be a .png file outside --data_dir.")
    start_tensorflow()
    from kd_incremental.experiment.reports.contact_sheet import class_summary, write_contact_sheet
    from kd_incremental.training.plan import make_plan

    plan = make_plan(config)
    steps = plan.steps
    cache = plan.data.train.folder
    if cache and (output or not as_json):
        sheet = Path(output or cache.path / "contact_sheet.png")
        write_contact_sheet(plan.data, sheet)
        log.info("Look at %s to see that the masks fit their images.", sheet)
    if as_json:
        print(
            json.dumps(
                [
                    {
                        "step": s.step.index,
                        "new_classes": s.step.new,
                        "train_ids": list(s.train.ids),
                        "eval_ids": list(s.val.ids),
                    }
                    for s in steps
                ]
            )
        )
        return
    counts = aligned(
        [["step", "train", "eval"], *([str(s.step.index), str(len(s.train)), str(len(s.val))] for s in steps)]
    )
    names = ["new classes", *(", ".join(s.step.new) for s in steps)]
    print("\n".join(f"{left}  {right}" for left, right in zip(counts.splitlines(), names, strict=True)))
    print(f"\n{class_summary(plan.data)}")


if __name__ == "__main__":
    raise SystemExit(main())
