"""The search behind ridge's constants for one encoder, and its calibration, on held-out training images.

    python experiments/tuning/search_ridge.py RUN

RUN is the folder of a run with --holdout. All of the data's classes are counted once under its step 0's encoder, and
each setting is then solved and scored. README.md beside it has the scores.
"""

import dataclasses
import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.optimize
import scipy.special

from kd_incremental.core.arrays import SavedState
from kd_incremental.core.classes import VOID, names_of
from kd_incremental.core.metrics import count_confusion, summarize
from kd_incremental.core.scenario import Step, label_table
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.reading.data_config import DataConfig
from kd_incremental.ridge import rounds, solving
from kd_incremental.ridge.spooled import SpooledImages
from kd_incremental.ridge.sums import STATE_NAME, Sums
from kd_incremental.training.folder import RunFolder

if TYPE_CHECKING:
    from kd_incremental.models.network import Network

Pair = tuple[np.ndarray, np.ndarray]
POWERS = ((0, 0), (0.125, 0), (0.25, 0), (0.1, 0.5), (0.15, 0.5), (0, 0.5), (0, 0.75), (0, 1))
PRESENCE_POWERS = (1, 2, 4, 8)
EVERY = 11  # Every eleventh pixel is scored.


def calibration_error(logits: np.ndarray, labels: np.ndarray) -> float:
    """In percent: the gap between confidence and accuracy, over 15 bins of confidence (Guo et al., 2017)."""
    confidence, right = scipy.special.softmax(logits, axis=1).max(axis=1), logits.argmax(axis=1) == labels
    return 100 * np.abs(np.bincount((15 * confidence).astype(int), confidence - right)).sum() / len(labels)


def likeliest_factor(logits: np.ndarray, labels: np.ndarray) -> float:
    def loss(factor: float) -> float:
        return -scipy.special.log_softmax(factor * logits, axis=1)[np.arange(len(labels)), labels].mean()

    return scipy.optimize.minimize_scalar(loss, bounds=(0.3, 3), options={"xatol": 0.005}).x


def open_run(run: RunFolder) -> tuple["Network", list[Pair], list[Pair]]:
    """Step 0's model with room for every class, and the training and held-out images with all their labels."""
    from kd_incremental.feeding.dataset import open_dataset
    from kd_incremental.feeding.pipeline import whole_images
    from kd_incremental.models.keras_file import load_model
    from kd_incremental.training.plan import with_few_images

    config, settings = DataConfig(**run.data_settings()), run.read_config()["settings"]
    if not config.holdout:
        sys.exit(f"{run.path} was not trained with --holdout.")
    data, base = open_dataset(config), load_model(run.step(0))
    if settings["images_per_class"]:
        data = with_few_images(data, settings["images_per_class"], settings["seed"])
    new = [name for name in names_of(data.classes) if name not in base.class_names]
    model = (base.grow(new) if new else base).aligned()
    model.cache_features_in(settings["feature_dir"])
    table = label_table(data.train.class_names, Step(0, (), model.spec.class_names))
    train, held_out = (list(whole_images(split, table).as_numpy_iterator()) for split in (data.train, data.val))
    return model, train, held_out


def sums_of(model: "Network", train: list[Pair], run: RunFolder) -> Sums:
    saved = SavedState.beside(run.model_file(0), STATE_NAME)
    if saved.arrays and saved.arrays["classes"].tolist() == model.class_names:
        return Sums.read(saved, model)
    images = SpooledImages(model.class_names, io.BytesIO())
    for pair in train:
        images.append(*pair)
    return rounds.count(model, images, None)


def logits_of(model: "Network", pairs: list[Pair]) -> np.ndarray:
    import tensorflow as tf

    from kd_incremental.inference.predictor import Predictor

    predict = Predictor(model)
    each = (tf.image.resize(predict.working_logits(image), mask.shape).numpy()[mask != VOID] for image, mask in pairs)
    return np.concatenate([values[::EVERY].copy() for values in each])


def search(run: RunFolder) -> None:
    model, train, pairs = open_run(run)
    names, chosen, sums = model.class_names, model.ridge_constants, sums_of(model, train, run)
    labels = np.concatenate([mask[mask != VOID][::EVERY] for _, mask in pairs])
    print("penalty", "background", *(f"{frequency}/{score}" for frequency, score in POWERS), sep="\t")
    spec, model.spec = model.spec, dataclasses.replace(model.spec, presence_power=0)  # So that scores are linear in W.
    for penalty in (chosen.penalty / 3, chosen.penalty, chosen.penalty * 10 / 3):
        plain = solving.least_squares(sums, penalty)
        model.set_linear(plain)
        scores = logits_of(model, pairs)
        # Balancing and scaling multiply each class's scores by a factor, which the bias row shows.
        for background in (1.0, 1.15, 1.3) if "background" in names else (1.0,):
            tried = (chosen._replace(frequency_power=f, score_power=s, background_factor=background) for f, s in POWERS)
            factors = (np.float32(solving.as_logits(plain, sums, names, c)[-1] / plain[-1]) for c in tried)
            confusions = (count_confusion(labels, (scores * factor).argmax(axis=1), len(names)) for factor in factors)
            print(
                f"{penalty:.3g}", background, *(f"{summarize(c, names, 1)['miou']:.1f}" for c in confusions), sep="\t"
            )
    model.set_linear(solving.as_logits(solving.least_squares(sums, chosen.penalty), sums, names, chosen))
    for power in PRESENCE_POWERS if spec.decoder == "linear" else ():
        model.spec = dataclasses.replace(spec, presence_power=power)
        confusion = count_confusion(labels, logits_of(model, pairs).argmax(axis=1), len(names))
        print(f"Presence power {power}: {summarize(confusion, names, 1)['miou']:.1f}")
    model.spec = dataclasses.replace(spec, presence_power=ENCODERS[spec.backbone].presence_power)
    logits, some = logits_of(model, pairs)[::7], labels[::7]
    errors = [calibration_error(logits * factor, some) for factor in (1 / chosen.true_logit, 1)]
    print("Calibration error: {:.1f} unscaled, {:.1f} scaled".format(*errors))
    print(
        f"The held-out pixels are likeliest at a true logit of {chosen.true_logit * likeliest_factor(logits, some):.2f}"
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    start_tensorflow()
    search(RunFolder(Path(sys.argv[1])))
