"""Trains and scores every step of a scenario, then prints the table. The same command again resumes.

  python -m kd_incremental.train --loss=spkd_avg                                    # A demo, on drawn shapes
  python -m kd_incremental.train --loss=spkd_avg --dataset=voc --preset=cpu_coco    # The paper's task, on a CPU
  python -m kd_incremental.train --dataset=voc --data_dir=DIR --scenario=15-5 --loss=cls_t --freeze=encoder
  python -m kd_incremental.train --dataset=folder --data_dir=NEW --base=OLD_RUN/step_0 --loss=ridge

--output_dir defaults to a folder under checkpoints/, named after the run.
"""

import logging

from kd_incremental.cli import flags
from kd_incremental.cli.command import Given, command
from kd_incremental.core.console import aligned, scores_table
from kd_incremental.core.errors import few
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.experiment.reports.departures import data_notes, weights_notes
from kd_incremental.methods import SETTINGS
from kd_incremental.settings.completion import make_config
from kd_incremental.settings.config import Config
from kd_incremental.training import estimate
from kd_incremental.training.folder import RunFolder

log = logging.getLogger("kd_incremental")


@command(__doc__, (*flags.TRAIN, "dry_run"))
def main(given: Given) -> None:
    dry_run = given.pop("dry_run", False)
    config = make_config(**given)
    log.info(_what_runs(config))
    _warn_of_idle_flags(given, config)
    start_tensorflow()
    from kd_incremental.training.steps import run

    if dry_run:
        print(_planned_steps(config))
        return
    print(scores_table({f"step {index}": metrics for index, metrics in run(config).items()}))
    stored = RunFolder(config.folder).read_config()
    for note in [*weights_notes(stored), *data_notes(stored["settings"], stored["images"])]:
        print(note)


def _what_runs(config: Config) -> str:
    """Returns the first line of output. Without flags this command is a demo, which must not pass for the baseline."""
    method = "+".join(config.loss) or ("plain training" if config.scenario == "joint" else "fine-tuning")
    what = f"{method} with the {config.backbone} network (--preset={config.preset})"
    if config.dataset != "shapes":
        return f"This run is {what}, on {config.dataset}{f' {config.scenario}' if config.scenario else ''}."
    return (
        f"This is the demo, not the paper's baseline: {what}, on shapes drawn in code. "
        "For VOC, add --dataset=voc --preset=cpu_coco on a CPU, or --dataset=voc --preset=paper on a GPU."
    )


def _planned_steps(config: Config) -> str:
    """Returns a table of the steps, with their images and updates, and the time that they will take."""
    from kd_incremental.training.plan import check_trainable, make_plan

    folder = RunFolder(config.folder)
    plan = make_plan(folder.resumed(config))
    check_trainable(plan)
    rows = [["step", "state", "new classes", "training images", "scored images", "updates"]]
    updates_left = []
    for planned in plan.steps:
        is_done = folder.metrics_file(planned.step.index).exists()
        counts = map(str, (len(planned.train), len(planned.val), planned.updates))
        rows.append([str(planned.step.index), "done" if is_done else "to do", few(planned.step.new), *counts])
        if not is_done:
            updates_left.append(planned.updates)
    lines = [aligned(rows, left=3), f"Its folder is {config.folder}."]
    return "\n".join([*lines, estimate.of_run(config, updates_left)] if any(updates_left) else lines)


def _warn_of_idle_flags(given: Given, config: Config) -> None:
    for name in (*SETTINGS, "incremental_lr", "freeze"):
        if name in given and given[name] != config.flat()[name]:
            log.warning("--%s has no effect with this --loss and --scenario.", name)
    if "lambda_d" in given and not (config.loss and config.takes_updates):
        log.warning("--lambda_d has no effect with this --loss and --scenario.")
    if config.base and given.get("pretrained", "none") != "none":
        log.warning("--pretrained has no effect with --base, which brings its own weights.")


if __name__ == "__main__":
    raise SystemExit(main())
