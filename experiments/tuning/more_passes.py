"""What further passes over a photo would give DINOv2: mirrored, and enlarged. None of them is in the product.

    python experiments/tuning/more_passes.py RUN [PASS ...]

RUN is as for search_ridge.py, and its step 0 is scored on the held-out images. A PASS is `mirror` or a longer
side in pixels. Each line averages the logits of one more pass. README.md beside it has the scores.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
from search_ridge import open_run

from kd_incremental.core.metrics import count_confusion, summarize
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.training.folder import RunFolder


def compare(run: RunFolder, passes: list[str]) -> None:
    import tensorflow as tf

    from kd_incremental.inference.predictor import Predictor

    model, _, pairs = open_run(run)
    names, spec = model.class_names, model.spec
    predictors = {}
    for name in passes:
        side = int(name) if name.isdigit() else None
        sized = model.with_new_head(dataclasses.replace(spec, working_size=side, least_size=side) if side else spec)
        sized.set_weights(model.get_weights())
        sized.feature_cache = model.feature_cache
        predictors[name] = Predictor(sized)
    confusions = np.zeros((len(passes), len(names), len(names) + 1), np.int64)
    for image, mask in pairs:
        total = np.zeros((*mask.shape, len(names)), np.float32)
        for confusion, (name, predict) in zip(confusions, predictors.items(), strict=True):
            turn = np.s_[:, ::-1] if name == "mirror" else np.s_[:]
            total += tf.image.resize(predict.working_logits(image[turn])[turn], mask.shape).numpy()
            confusion += count_confusion(mask, total.argmax(axis=-1), len(names))
    for count, confusion in enumerate(confusions, 1):
        print(" + ".join(passes[:count]), f"{summarize(confusion, names, 1)['miou']:.1f}", sep="\t")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    start_tensorflow()
    compare(RunFolder(Path(sys.argv[1])), ["plain", *(sys.argv[2:] or ("mirror", "616"))])
