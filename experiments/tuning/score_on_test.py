"""Scores an experiment that ran with --holdout on the test images, so that tuned runs need no second training.

    python experiments/tuning/score_on_test.py OUTPUT_DIR folder_later

Give it an experiment of chosen settings, never one of trials. A row's minutes last from its run's first file to its
final scores, so they leave out step 0 and mean nothing for a run that was interrupted.
"""

import dataclasses
import functools
import sys
from pathlib import Path
from typing import Any

from kd_incremental.core.console import aligned
from kd_incremental.core.files import read_json
from kd_incremental.core.metrics import mean
from kd_incremental.data.config import DataConfig
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.training.folder import RunFolder

COLUMNS = ("mIoU old", "mIoU new", "mIoU")


@functools.cache
def score(path: Path, step: int) -> tuple[dict[str, float | None], float]:
    """Each class's IoU, and the minutes."""
    from kd_incremental.data.pipeline.dataset import open_dataset
    from kd_incremental.inference.scoring import evaluate, images_for
    from kd_incremental.models.keras_file import load_model

    run = RunFolder(path)
    model = load_model(run.step(step))
    config = dataclasses.replace(DataConfig(**run.data_settings()), holdout=False)
    data = open_dataset(config, model.class_names, scoring_only=True)
    model.cache_features_in(run.read_config()["settings"]["feature_dir"])
    metrics = evaluate(model, data, images_for(model.spec, data, config.eval_images))
    return metrics["iou"], (run.metrics_file(step).stat().st_mtime - run.config_file.stat().st_mtime) / 60


def show(table: dict[str, Any], root: Path) -> None:
    rows = [[table["title"], *COLUMNS, "Minutes"]]
    for label, cells in table["rows"].items():
        (term,) = cells["mIoU"]
        for run in (root / run for run in term["runs"] if RunFolder(root / run).is_done()):
            iou, minutes = score(run, term["step"])
            means = [mean(iou[name] for t in cells[column] for name in t["classes"] or iou) for column in COLUMNS]
            rows.append([label, *("-" if value is None else f"{value:.1f}" for value in (*means, minutes))])
    print(aligned(rows, left=1), end="\n\n")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    start_tensorflow()
    from kd_incremental.experiment.reports.page import MANIFESTS

    for each in read_json(Path(sys.argv[1], MANIFESTS, f"{sys.argv[2]}.json"), ("tables",))["tables"]:
        show(each, Path(sys.argv[1]))
