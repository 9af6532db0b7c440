"""Checks a machine before a long run: devices, data, weights, parity with the authors' code, and the pace.

  python -m kd_incremental.check --dataset=voc --data_dir=DIR

It takes the flags of `train`, and writes nothing but the data's cache. The status is 1 if a check fails.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kd_incremental.cli import flags
from kd_incremental.cli.command import run_command
from kd_incremental.core.errors import FailedError
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.settings.completion import make_config


def _check(given: dict[str, Any]) -> None:
    recordings = given.pop("recordings", None)
    config = make_config(**given)
    start_tensorflow()
    from kd_incremental.measuring.checkup import Checkup

    failed = []
    for name, state, text in Checkup(config, recordings and Path(recordings)).run():
        print(f"{name:8} {state:8} {text}", flush=True)
        failed += [name] * (state == "FAILED")
    if failed:
        raise FailedError(f"These checks failed: {', '.join(failed)}.")


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(__doc__, (*flags.TRAIN, "recordings"), _check, argv)


if __name__ == "__main__":
    sys.exit(main())
