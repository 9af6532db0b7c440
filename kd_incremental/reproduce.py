"""Trains every run of some experiments, sharing step 0 and skipping finished runs, then writes the report.

  python -m kd_incremental.reproduce experiments/voc_19_1.py --data_dir=DIR
  python -m kd_incremental.reproduce experiments/msrc_15_5.py --preset=small --run_seeds=0,1,2 --dry_run

Runs go to OUTPUT_DIR/runs, and tables and figures to OUTPUT_DIR/report. OUTPUT_DIR defaults to checkpoints.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

from kd_incremental.cli import flags
from kd_incremental.cli.command import Given, command
from kd_incremental.core.console import aligned
from kd_incremental.core.errors import InputError
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.experiment.run_configs import Configs
from kd_incremental.experiment.schedule import Job, Schedule
from kd_incremental.training import estimate
from kd_incremental.training.folder import RunFolder

log = logging.getLogger("kd_incremental")

_OWN_FLAGS = ("methods", "seeds", "run_seeds", "imagenet_weights", "dry_run")


@command(__doc__, (*flags.TRAIN, *_OWN_FLAGS), positional="files")
def main(given: Given) -> None:
    files = [Path(name) for name in given.pop("files")]
    output_dir = Path(given.pop("output_dir", "checkpoints"))
    methods = given.pop("methods", None)
    seeds = given.pop("seeds", ())
    run_seeds = given.pop("run_seeds", ())
    imagenet_weights = given.pop("imagenet_weights", None)
    dry_run = given.pop("dry_run", False)
    if not files:
        raise InputError("Name an experiment, such as experiments/voc_19_1.py. `make help` lists them.")
    configs = Configs(given, output_dir, seeds, imagenet_weights, run_seeds)  # What is left are the flags of `train`.
    schedule = Schedule(files, configs, methods)
    jobs = schedule.jobs()
    waiting = [job for job in jobs if not RunFolder(job.config.folder).is_done()]
    log.info("%d runs, %d of them done. %s", len(jobs), len(jobs) - len(waiting), _estimate(waiting))
    if dry_run:
        print(_table_of_runs(jobs, waiting))
        return
    start_tensorflow()
    from kd_incremental.experiment.runner import run_experiments

    print(run_experiments(jobs, schedule.manifests, output_dir), end="")


def _table_of_runs(jobs: Sequence[Job], waiting: Sequence[Job]) -> str:
    """Returns what `--dry_run` prints: a line for each run, which says whether it is still to do."""
    rows = [["run", "method", "state", "tables", "updates"]]
    for job in jobs:
        state = "to do" if job in waiting else "done"
        rows.append([job.config.name, job.method.name, state, ",".join(job.tables), _length(job)])
    return aligned(rows, left=4)


def _length(job: Job) -> str:
    """Returns a run's number of updates, or the epochs of each of its steps if those set its length."""
    config = job.config
    epochs = config.incremental_epochs if config.base and config.incremental_epochs else config.epochs
    return f"{epochs} epochs" if epochs else str(sum(job.updates))


def _estimate(jobs: Sequence[Job]) -> str:
    """Returns a sentence on how long the jobs will take, or "" if there are none."""
    if not jobs:
        return ""
    if any(job.config.epochs for job in jobs):
        return "Their length depends on the images; each run estimates its own."
    updates = sum(sum(job.updates) for job in jobs)
    if not updates:
        return "They take no updates. Their time goes into passes over the images, each of which shows its own pace."
    seconds = sum(estimate.cpu_seconds(job.config, sum(job.updates), len(job.updates)) for job in jobs)
    paper_sized = all(estimate.is_paper_sized(job.config) for job in jobs)
    return estimate.describe(seconds, updates, paper_sized)


if __name__ == "__main__":
    raise SystemExit(main())
