"""Writes tables (.md, .csv, .tex), figures and report.html from finished runs, and prints the tables.

  python -m kd_incremental.report --runs=checkpoints

--runs defaults to checkpoints, and --output_dir to RUNS/report.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kd_incremental.cli.command import run_command
from kd_incremental.core.errors import InputError
from kd_incremental.devices.startup import start_tensorflow


def _report(given: dict[str, Any]) -> None:
    runs = Path(given.get("runs", "checkpoints"))
    if not runs.is_dir():
        raise InputError(f"--runs={runs} is not a folder.")
    start_tensorflow()
    from kd_incremental.reporting.page import write_report

    print(write_report(runs, Path(given.get("output_dir", runs / "report"))), end="")


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(__doc__, ("runs", "output_dir"), _report, argv)


if __name__ == "__main__":
    sys.exit(main())
