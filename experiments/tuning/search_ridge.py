"""The search behind the constants of `--loss=ridge`, and its calibration, on held-out training images.

    python experiments/tuning/search_ridge.py RUN

RUN is the folder of a run with --holdout. All of the data's classes are counted once under its step 0's encoder, and
each setting is then solved and scored. About a minute; README.md beside it has the scores.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from kd_incremental.core.classes import VOID, names_of
from kd_incremental.core.metrics import count_confusion, summarize
from kd_incremental.core.scenario import Step, label_table
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.reading.data_config import DataConfig
from kd_incremental.ridge import solving
from kd_incremental.ridge.counting import Counter
from kd_incremental.ridge.sums import Sums
from kd_incremental.training.folder import RunFolder

if TYPE_CHECKING:
    from kd_incremental.models.deeplab.model import DeepLab

Pair = tuple[np.ndarray, np.ndarray]
PENALTIES = (0.01, 0.03, 0.1)
POWERS = ((0, 0), (0.125, 0), (0.25, 0), (0.1, 0.5), (0.15, 0.5), (0, 1))
EVERY = 11  # Every eleventh pixel is scored.


def calibration_error(logits: np.ndarray, labels: np.ndarray) -> float:
    """In percent: the gap between confidence and accuracy, over 15 bins of confidence (Guo et al., 2017)."""
    confidence, right = scipy.special.softmax(logits, axis=1).max(axis=1), logits.argmax(axis=1) == labels
    return 100 * np.abs(np.bincount((15 * confidence).astype(int), confidence - right)).sum() / len(labels)


def open_run(run: RunFolder) -> tuple["DeepLab", list[Pair], list[Pair]]:
    """Step 0's model with room for every class, and the training and held-out images with all their labels."""
    from kd_incremental.feeding.dataset import open_dataset
    from kd_incremental.feeding.pipeline import whole_images
    from kd_incremental.models.keras_file import load_model

    config = DataConfig(**run.data_settings())
    if not config.holdout:
        sys.exit(f"{run.path} was not trained with --holdout.")
    data, base = open_dataset(config), load_model(run.step(0))
    new = [name for name in names_of(data.classes) if name not in base.class_names]
    model = (base.grow(new) if new else base).aligned()
    table = label_table(data.train.class_names, Step(0, (), model.spec.class_names))
    train, held_out = (list(whole_images(split, table).as_numpy_iterator()) for split in (data.train, data.val))
    return model, train, held_out


def search(run: RunFolder) -> None:
    from kd_incremental.inference.predictor import Predictor

    model, train, pairs = open_run(run)
    names = model.class_names
    sums = Sums.empty(model.linear_width)
    examples = ((place, image, mask) for place, (image, mask) in enumerate(train))
    sums = sums.plus(Counter(model, None, sums, None).measure(examples, len(train)))
    labels = np.concatenate([mask[mask != VOID][::EVERY] for _, mask in pairs])
    print("penalty", *(f"{frequency}/{score}" for frequency, score in POWERS), sep="\t")
    for penalty in PENALTIES:
        plain = solving.least_squares(sums, penalty)
        model.set_linear(plain)
        predict = Predictor(model)
        scores = np.concatenate([predict.logits(image)[mask != VOID][::EVERY] for image, mask in pairs])
        # Balancing and scaling multiply each class's scores by a factor, which the bias row shows.
        each = [scores * solving.balanced(plain, sums, *powers)[-1] / plain[-1] for powers in POWERS]
        mious = [summarize(count_confusion(labels, s.argmax(axis=1), len(names)), names, 1)["miou"] for s in each]
        print(penalty, *(f"{miou:.1f}" for miou in mious), sep="\t")
        if penalty == solving.PENALTY:
            before = each[POWERS.index((solving.FREQUENCY_POWER, solving.SCORE_POWER))]
            errors = [calibration_error(s, labels) for s in (before, scores * solving.solve(sums)[-1] / plain[-1])]
    print("Calibration error: {:.1f} unscaled, {:.1f} scaled".format(*errors))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    start_tensorflow()
    search(RunFolder(Path(sys.argv[1])))
