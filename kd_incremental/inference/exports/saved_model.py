"""A model as a self-contained SavedModel."""

import tempfile
from pathlib import Path

import tensorflow as tf

from kd_incremental.core.files import PARTIAL
from kd_incremental.inference.exports.graph import segmenting
from kd_incremental.inference.segmenter import Segmenter


def write(model: Segmenter, folder: Path) -> None:
    module = tf.Module()
    segment = segmenting(model, None, for_tensorflow=True, with_names=True)
    module.weights = [weight.value for weight in model.weights]
    module.__call__ = segment
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder.parent) as scratch:
        tf.saved_model.save(module, f"{scratch}/model", signatures=segment)
        Path(scratch, "model").replace(folder)
