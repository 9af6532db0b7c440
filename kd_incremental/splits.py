"""Prints the classes and image counts of each step, without training.

python -m kd_incremental.splits --dataset=voc --data_dir=DIR --scenario=15-1
"""

import json
import sys
from collections.abc import Sequence
from typing import Any

from kd_incremental.cli import flags
from kd_incremental.cli.command import run_command
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.reporting.console import aligned
from kd_incremental.settings.config import make_config


def _splits(given: dict[str, Any]) -> None:
    as_json = given.pop("json", False)
    config = make_config(**given)
    start_tensorflow()
    from kd_incremental.training.plan import make_plan

    steps = make_plan(config).steps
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


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(__doc__, (*flags.SCENARIO, "json"), _splits, argv)


if __name__ == "__main__":
    sys.exit(main())
