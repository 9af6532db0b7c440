"""Checks a machine before a long run: devices, data, weights, parity with the authors' code, and the pace.

  python -m kd_incremental.check --dataset=voc --data_dir=DIR

It takes the flags of `train`, and writes nothing but the data's cache. The status is 1 if a check fails.
"""

from pathlib import Path

from kd_incremental.cli import flags
from kd_incremental.cli.command import Given, command
from kd_incremental.core.errors import FailedError
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.settings.completion import make_config


@command(__doc__, (*flags.TRAIN, "recordings"))
def main(given: Given) -> None:
    recordings = given.pop("recordings", None)
    config = make_config(**given)
    start_tensorflow()
    from kd_incremental.benchmarks.checkup import Checkup

    checkup = Checkup(config, Path(recordings) if recordings else None)
    failed = []
    for name, state, text in checkup.run():
        print(f"{name:8} {state:8} {text}", flush=True)
        if state == "FAILED":
            failed.append(name)
    if failed:
        raise FailedError(f"These checks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    raise SystemExit(main())
