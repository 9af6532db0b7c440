"""Scores a model on the classes that it knows.

  python -m kd_incremental.evaluate --model=parts --data_dir=test.zip
  python -m kd_incremental.evaluate --model=RUN/step_1
  python -m kd_incremental.evaluate --model=model.keras --dataset=voc --data_dir=DIR --json

For a model inside its run folder, the data flags default to those of the run.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any

from kd_incremental.cli import flags
from kd_incremental.cli.command import Given, command
from kd_incremental.core.console import scores_table
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import find_model, is_learner_folder, read_spec
from kd_incremental.data.config import READING_FLAGS, DataConfig
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.experiment.reports.departures import data_notes
from kd_incremental.training.folder import RunFolder


@command(__doc__, ("model", *flags.DATA, "feature_dir", "json"), required=("model",))
def main(given: Given) -> None:
    model = given.pop("model")
    as_json = given.pop("json", False)
    metrics, notes = _score_taught(model, given) if is_learner_folder(model) else _score_step(find_model(model), given)
    table = scores_table({"{eval_images} images".format(**metrics): metrics})
    print(json.dumps(metrics) if as_json else "\n".join([table, *notes]))


def _score_taught(model: str, given: Given) -> tuple[dict[str, Any], list[str]]:
    if unfit := set(given) - {"data_dir", *READING_FLAGS}:
        raise InputError(f"--{min(unfit)} is for the steps of a run, and `learn` made {model}.")
    start_tensorflow()
    from kd_incremental.learner.learner import Learner

    return Learner(model).evaluate(given.pop("data_dir", None), **given), []


def _score_step(file: Path, given: Given) -> tuple[dict[str, Any], list[str]]:
    spec = read_spec(file)
    run = RunFolder(file.resolve().parent.parent)
    features = given.pop("feature_dir", None)
    if file.resolve().parent.name.startswith("step_") and run.config_file.exists():
        stored = run.data_settings()
        if given.get("dataset", stored["dataset"]) == stored["dataset"]:
            # How to read masks, and what was held out, belong to the files that the run used.
            given = (
                {key: stored[key] for key in stored if key in ("dataset", "uneven_fifth") or key.startswith("eval_")}
                if "data_dir" in given
                else stored
            ) | given
    if "dataset" not in given:
        raise InputError(f"{file} is not in a run folder, so name the data: --dataset and --data_dir.")
    config = dataclasses.replace(DataConfig(**given), working_size=spec.working_size)
    start_tensorflow()
    from kd_incremental.data.pipeline.dataset import open_dataset
    from kd_incremental.inference.scoring import evaluate, images_for
    from kd_incremental.models.keras_file import load_model

    data = open_dataset(config, spec.class_names, scoring_only=True)
    model = load_model(file)
    model.cache_features_in(features)
    metrics = evaluate(model, data, images_for(spec, data, config.eval_images))
    return metrics, data_notes(dataclasses.asdict(config), {"val": len(data.val)})


if __name__ == "__main__":
    raise SystemExit(main())
