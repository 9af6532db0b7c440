"""Writes tables (.md, .csv, .tex), figures and report.html from finished runs, and prints the tables.

  python -m kd_incremental.report --runs=checkpoints

--runs defaults to checkpoints, and --output_dir to RUNS/report.
"""

from pathlib import Path

from kd_incremental.cli.command import Given, command
from kd_incremental.core.errors import InputError
from kd_incremental.devices.startup import start_tensorflow


@command(__doc__, ("runs", "output_dir"))
def main(given: Given) -> None:
    runs = Path(given.get("runs", "checkpoints"))
    if not runs.is_dir():
        raise InputError(f"--runs={runs} is not a folder.")
    start_tensorflow()
    from kd_incremental.experiment.reports.page import write_report

    print(write_report(runs, Path(given.get("output_dir", runs / "report"))), end="")


if __name__ == "__main__":
    raise SystemExit(main())
