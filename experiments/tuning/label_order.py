"""Whether labelling the least certain photos first beats a random order, on held-out training images.

    python experiments/tuning/label_order.py RUN

RUN is as for search_ridge.py, with --preset=dino and a --feature_dir. README.md beside it has the scores.
"""

import io
import statistics
import sys
from pathlib import Path

import numpy as np
from search_ridge import open_run

from kd_incremental.core.metrics import summarize
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.ridge import rounds
from kd_incremental.ridge.solving import solve
from kd_incremental.ridge.spooled import SpooledImages
from kd_incremental.ridge.sums import Sums
from kd_incremental.training.folder import RunFolder

SEEDS, FIRST, POOL, MORE = (0, 1, 2), 60, 300, 60


def compare(run: RunFolder) -> None:
    from kd_incremental.inference.predictor import Predictor, confusion_of

    model, train, held_out = open_run(run)
    names, scores = model.class_names, dict[str, list[float]]()

    def learned(sums: Sums, numbers: np.ndarray) -> Sums:
        images = SpooledImages(names, io.BytesIO())
        images.from_user = False  # Every photo is fully labelled.
        for number in numbers:
            images.append(*train[number])
        sums = rounds.add_round(sums, model, None, images).sums
        model.set_linear(solve(sums, names, model.ridge_constants))
        return sums

    for seed in SEEDS:
        first, pool, _ = np.split(np.random.default_rng(seed).permutation(len(train)), [FIRST, FIRST + POOL])
        start = learned(Sums.empty(model.linear_width), first)
        predict = Predictor(model)
        doubts = np.array([predict.prediction(train[number][0]).uncertainty for number in pool])
        for order, chosen in (("random", pool), ("least certain first", pool[np.argsort(-doubts)])):
            learned(start, chosen[:MORE])
            confusion = confusion_of(Predictor(model), held_out, len(held_out), len(names))
            scores.setdefault(order, []).append(summarize(confusion, names, 1)["miou"])
    for order, each in scores.items():
        print(
            f"{order}: {statistics.fmean(each):.1f} ± {statistics.stdev(each):.1f}",
            *(f"{s:.1f}" for s in each),
            sep="\t",
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    start_tensorflow()
    compare(RunFolder(Path(sys.argv[1])))
