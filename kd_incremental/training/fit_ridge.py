"""A round of ridge on images in memory, without a data set or a run folder."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import SavedState
from kd_incremental.core.classes import lookup
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import MODEL_FILE, find_model
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.models.keras_file import load_model, save_model
from kd_incremental.models.network import Network
from kd_incremental.ridge import driver
from kd_incremental.ridge.spooled import SpooledImages, checked_pair
from kd_incremental.ridge.statistics import STATE_NAME


def fit_ridge(
    base: str | Path,
    examples: Iterable[tuple[np.ndarray, np.ndarray]],
    new_classes: Sequence[str] = (),
    *,
    output_dir: str | Path,
    unlabelled: Sequence[str] | None = None,
) -> Network:
    """Adds classes or images to a stored model, as `train --loss=ridge` does, and returns the new model.

    Args:
        base: A step's folder, or an earlier `output_dir`. If it has no sums, add no class and give its old data.
        examples: Pairs of a uint8 RGB image [height, width, 3] and its labels [height, width]. Labels count through
            the model's `class_names` and then `new_classes`, with 255 for void. They are read once, into a temporary
            file beside `output_dir`.
        new_classes: The names of the classes to add.
        output_dir: A new folder for the model and its sums. It is the next round's `base`.
        unlabelled: The old classes whose objects may be labelled background in these images. By default all. The
            command takes those that no image labels, which is also the default for a base without sums.

    Returns:
        The new model, as `load_model` would open it from `output_dir`.
    """
    file = find_model(base)
    output = Path(output_dir) / MODEL_FILE
    if output.exists():
        raise InputError(f"{output_dir} holds a model already. Choose a new output_dir.")
    teacher = load_model(file)
    saved = SavedState.beside(file, STATE_NAME)
    model = (teacher.grow(new_classes) if new_classes else teacher).aligned()
    old = teacher.class_names
    output.parent.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=output.parent.parent) as scratch, tensor_float_32(False):
        images = SpooledImages(model.class_names, scratch, model.spec.working_size)
        for number, (image, labels) in enumerate(examples):
            images.append(*checked_pair(number, np.asarray(image), np.asarray(labels), model.num_classes))
        if not any(map(images.shows, model.class_names)):
            raise InputError("fit_ridge() got no labelled example.")
        trained_on = teacher.spec.images_of_only_step
        if unlabelled is None:
            unlabelled = [name for name in old[1:] if saved.arrays is not None or not images.shows(name)]
        else:
            trained_on = len(images)  # The caller has said what these images lack.
        channels = [old.index(name) for name in lookup(unlabelled, old, "unlabelled")]
        statistics = driver.fit_step(model, images, channels, driver.Base(teacher, saved, trained_on=trained_on))
    SavedState.write(output, STATE_NAME, statistics)
    save_model(model, output)
    return model
