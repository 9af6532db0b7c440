"""Scoring a model on whole images."""

import logging
from typing import Any

import numpy as np

from kd_incremental.core.classes import VOID, is_background, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.core.metrics import summarize
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.core.scenario import Step, evaluation_rule, label_table
from kd_incremental.core.tiles import resized
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import Dataset, Split
from kd_incremental.devices.cluster import Cluster
from kd_incremental.inference.predictor import Predictor, confusion_of
from kd_incremental.inference.segmenter import Segmenter

log = logging.getLogger(__name__)


def step_of(spec: ModelSpec, data: Dataset) -> Step:
    """Returns the step that a model has finished. Classes of the data that it does not know count as future ones."""
    names = spec.class_names
    split = len(spec.classes) - spec.step_sizes[-1]
    future = tuple(name for name in names_of(data.classes) if name not in names)
    return Step(len(spec.step_sizes) - 1, names[:split], names[split:], future)


def images_for(spec: ModelSpec, data: Dataset, eval_images: str) -> Split:
    """Returns the images to score a model on, when no plan has chosen them."""
    step = step_of(spec, data)
    if all(is_background(item.name) or item.name in step.future for item in data.classes):
        raise InputError(
            f"The model knows {', '.join(step.seen)}; --dataset={data.name} has none of its objects. "
            "Name the right --dataset and --data_dir."
        )
    images = data.val.select(evaluation_rule(step, eval_images))
    unknown = f"a class that the model does not know ({', '.join(step.future)})"
    if not len(images):
        raise InputError(f"Every image holds {unknown}. Pass --eval_images=all.")
    if eval_images == "seen" and (left_out := len(data.val) - len(images)):
        log.warning(
            "Leaving out %d of %d images, which hold %s. --eval_images=all scores their other pixels.",
            left_out,
            len(data.val),
            unknown,
        )
    return images


def _central_square(image: np.ndarray, labels: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the middle of an image and its labels, after scaling their shorter side to `side`."""
    height, width = (length * side // min(labels.shape) for length in labels.shape)
    left = round((width - side) / 2)
    top = round((height - side) / 2)
    image, labels = resized(image, labels, (height, width))
    square = slice(top, top + side), slice(left, left + side)
    return image[square], labels[square]


def evaluate(model: Segmenter, data: Dataset, images: Split, cluster: Cluster | None = None) -> dict[str, Any]:
    """Returns what `metrics.json` holds. Each worker scores its share of the images."""
    spec = model.spec
    classes = len(model.spec.classes)
    step = step_of(spec, data)
    share = images.take(np.arange(cluster.rank, len(images), cluster.workers)) if cluster else images
    table = label_table(images.class_names, step)
    if data.config.eval_later == "background" and is_background(step.seen[0]):
        table[np.flatnonzero(np.isin(images.class_names, step.future))] = 0
    left_out = [] if data.config.eval_background == "class" else [name for name in step.seen if is_background(name)]
    table[np.isin(table, [*map(step.seen.index, left_out)])] = VOID
    pairs = whole_images(share, table).as_numpy_iterator()
    if data.config.eval_crop:
        pairs = (_central_square(image, labels, data.config.eval_crop) for image, labels in pairs)
    confusion = confusion_of(Predictor(model), pairs, len(share), classes)
    if cluster:
        confusion = cluster.total(confusion)
    # The benchmarks keep the original's rule, which scores 0 for a class that is predicted but never true.
    # A user's data may simply not show an old class, and says nothing about it.
    unmeasured = [
        name
        for name, pixels in zip(step.seen, confusion.sum(axis=1), strict=True)
        if not pixels and (data.name == "folder" or name not in images.class_names)
    ]
    return {
        **summarize(confusion, step.seen, spec.step_sizes[0], unmeasured + left_out),
        "new_classes": list(step.new),
        "train_images": spec.train_images,
        "eval_images": len(images),
        "updates": spec.updates,
    }
