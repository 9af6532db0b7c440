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
from kd_incremental.core.imaging import Imaging
from kd_incremental.data.config import READING_FLAGS, DataConfig
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.experiment.reports.departures import data_notes
from kd_incremental.learner.stores import LearnedModel, StepModel, open_model
from kd_incremental.training.folder import RunFolder


@command(__doc__, ("model", *flags.DATA, "feature_dir", "json"), required=("model",))
def main(given: Given) -> None:
    model = open_model(given.pop("model"))
    as_json = given.pop("json", False)
    metrics, notes = _score_step(model, given) if isinstance(model, StepModel) else _score_learned(model, given)
    table = scores_table({"{eval_images} images".format(**metrics): metrics})
    print(json.dumps(metrics) if as_json else "\n".join([table, *notes]))


def _score_learned(model: LearnedModel, given: Given) -> tuple[dict[str, Any], list[str]]:
    """Returns a model's metrics, and notes on its data. A model that `learn` made is scored as `learn` scores it."""
    if unfit := set(given) - {"data_dir", *READING_FLAGS}:
        raise InputError(f"--{min(unfit)} is for the steps of a run, and `learn` made {model.folder.path}.")
    start_tensorflow()
    from kd_incremental.learner.learner import Learner

    return Learner(model.folder.path).evaluate(given.pop("data_dir", None), **given), []


def _score_step(step: StepModel, given: Given) -> tuple[dict[str, Any], list[str]]:
    """Returns the same for a step of a run, which is scored by that run's protocol."""
    file = step.file
    spec = step.spec()
    features = given.pop("feature_dir", None)
    given = _run_settings(file, given) | given
    if "dataset" not in given:
        raise InputError(f"{file} is not in a run folder, so name the data: --dataset and --data_dir.")
    imaging = Imaging.checked(given.get("intensity"), given.get("bands")).filled_from(spec.imaging)
    given.pop("working_size", None)
    config = DataConfig(**given | imaging._asdict(), working_size=spec.working_size)
    start_tensorflow()
    from kd_incremental.data.pipeline.dataset import open_dataset
    from kd_incremental.inference.scoring import evaluate, images_for

    data = open_dataset(config, spec.class_names, scoring_only=True)
    model = step.network()
    model.cache_features_in(features)
    metrics = evaluate(model, data, images_for(spec, data, config.eval_images))
    return metrics, data_notes(dataclasses.asdict(config), {"val": len(data.val)})


def _run_settings(file: Path, given: Given) -> Given:
    """Returns the data settings of the run that a model file lies in, as far as they hold for the `given` data."""
    step_folder = file.resolve().parent
    run = RunFolder(step_folder.parent)
    if not step_folder.name.startswith("step_") or not run.config_file.exists():
        return {}
    stored = run.data_settings()
    if given.get("dataset", stored["dataset"]) != stored["dataset"]:
        return {}
    if "data_dir" in given:  # How to read masks, and what was held out, belong to the files that the run used.
        return {key: stored[key] for key in stored if key in ("dataset", "uneven_fifth") or key.startswith("eval_")}
    return stored


if __name__ == "__main__":
    raise SystemExit(main())
