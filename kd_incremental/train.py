"""Trains and scores every step of a scenario, then prints the table. The same command again resumes.

  python -m kd_incremental.train --loss=spkd_avg
  python -m kd_incremental.train --dataset=voc --data_dir=DIR --scenario=15-5 --loss=cls_t --freeze=encoder
  python -m kd_incremental.train --dataset=folder --data_dir=NEW --base=OLD_RUN/step_0 --loss=ridge

--output_dir defaults to a folder under checkpoints/, named after the run.
"""

import logging

from kd_incremental.cli import flags
from kd_incremental.cli.command import Given, command
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.methods import SETTINGS
from kd_incremental.reporting.console import scores_table
from kd_incremental.reporting.settings_check import data_notes
from kd_incremental.settings.completion import make_config
from kd_incremental.training.folder import RunFolder

log = logging.getLogger("kd_incremental")


@command(__doc__, flags.TRAIN)
def main(given: Given) -> None:
    config = make_config(**given)
    for name in (*SETTINGS, "incremental_lr", "freeze"):
        if name in given and given[name] != config.flat()[name]:
            log.warning("--%s has no effect with this --loss and --scenario.", name)
    if "lambda_d" in given and not (config.loss and config.takes_updates):
        log.warning("--lambda_d has no effect with this --loss and --scenario.")
    if config.base and given.get("pretrained", "none") != "none":
        log.warning("--pretrained has no effect with --base, which brings its own weights.")
    if config.dataset == "shapes":
        log.info("This is the demo, on shapes drawn in code. --dataset names real data.")
    start_tensorflow()
    from kd_incremental.training.steps import run

    print(scores_table({f"step {index}": metrics for index, metrics in run(config).items()}))
    stored = RunFolder(config.folder).read_config()
    for note in data_notes(stored["settings"], stored["images"]):
        print(note)


if __name__ == "__main__":
    raise SystemExit(main())
