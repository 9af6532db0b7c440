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
    files = [*map(Path, given.pop("files"))]
    output_dir = Path(given.pop("output_dir", "checkpoints"))
    methods, seeds, run_seeds, imagenet, dry_run = (given.pop(name, None) for name in _OWN_FLAGS)
    if not files:
        raise InputError("Name an experiment, such as experiments/voc_19_1.py. `make help` lists them.")
    schedule = Schedule(files, Configs(given, output_dir, seeds or (), imagenet, run_seeds or ()), methods)
    jobs = schedule.jobs()
    waiting = [job for job in jobs if not RunFolder(job.config.folder).is_done()]
    log.info("%d runs, %d of them done. %s", len(jobs), len(jobs) - len(waiting), _estimate(waiting))
    if dry_run:
        rows = [
            [
                job.config.name,
                job.method.name,
                "to do" if job in waiting else "done",
                ",".join(job.tables),
                _length(job),
            ]
            for job in jobs
        ]
        print(aligned([["run", "method", "state", "tables", "updates"], *rows], left=4))
        return
    start_tensorflow()
    from kd_incremental.experiment.runner import run_experiments

    print(run_experiments(jobs, schedule.manifests, output_dir), end="")


def _length(job: Job) -> str:
    epochs = (job.config.base and job.config.incremental_epochs) or job.config.epochs
    return f"{epochs} epochs" if epochs else str(sum(job.updates))


def _estimate(jobs: Sequence[Job]) -> str:
    if any(job.config.epochs for job in jobs):
        return "Their length depends on the images; each run estimates its own."
    if jobs and not any(sum(job.updates) for job in jobs):
        return "They take no updates. Their time goes into passes over the images, each of which shows its own pace."
    seconds = sum(estimate.cpu_seconds(job.config, sum(job.updates), len(job.updates)) for job in jobs)
    paper_sized = all(estimate.is_paper_sized(job.config) for job in jobs)
    return estimate.describe(seconds, sum(sum(job.updates) for job in jobs), paper_sized) if jobs else ""


if __name__ == "__main__":
    raise SystemExit(main())
