"""A round of ridge on images in memory, without a data set or a run folder."""

import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from kd_incremental.core.arrays import Arrays, SavedState
from kd_incremental.core.classes import VOID, lookup
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import MODEL_FILE, ModelSpec, find_model
from kd_incremental.core.tiles import shrunk
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.models.keras_file import load_model, save_model
from kd_incremental.models.network import Network
from kd_incremental.ridge import counting, rounds
from kd_incremental.ridge.protocols import Example
from kd_incremental.ridge.sums import STATE_NAME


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
    """
    file, output = find_model(base), Path(output_dir) / MODEL_FILE
    if output.exists():
        raise InputError(f"{output_dir} holds a model already. Choose a new output_dir.")
    teacher, saved = load_model(file), SavedState.beside(file, STATE_NAME)
    model, old = (teacher.grow(new_classes) if new_classes else teacher).aligned(), teacher.class_names
    output.parent.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=output.parent.parent) as scratch, tensor_float_32(False):
        images, trained_on = _SpooledImages(examples, model.spec, scratch), teacher.spec.images_of_only_step
        if unlabelled is None:
            unlabelled = [name for name in old[1:] if saved.arrays is not None or not images.shows(name)]
        else:
            trained_on = len(images)  # The caller has said what these images lack.
        images.unlabelled = [old.index(name) for name in lookup(unlabelled, old, "unlabelled")]
        sums = rounds.fit(model, images, rounds.Base(teacher, saved, trained_on=trained_on))
    SavedState.write(output, STATE_NAME, sums)
    save_model(model, output)
    return model


class _SpooledImages:
    """The `Images` of `ridge/protocols.py`, checked and kept in a file, since ridge asks first what they show."""

    def __init__(self, examples: Iterable[tuple[np.ndarray, np.ndarray]], spec: ModelSpec, file: IO[bytes]) -> None:
        self.unlabelled: list[int] | None = None
        self._file, self._count, self._shown = file, 0, set[str]()
        for image, labels in examples:
            image, labels = _checked(self._count, np.asarray(image), np.asarray(labels), spec)
            np.save(file, image)
            np.save(file, labels)
            self._count += 1
            self._shown |= {spec.class_names[value] for value in np.unique(labels) if value != VOID}
        if not self._shown:
            raise InputError("fit_ridge() got no labelled example.")

    def __len__(self) -> int:
        return self._count

    def shows(self, name: str) -> bool:
        return name in self._shown

    def total(self, measure: Callable[[Iterable[Example]], Arrays]) -> Arrays:
        total: Arrays = {}
        self._file.seek(0)
        for start in range(0, self._count, counting.GROUP):
            places = range(start, min(start + counting.GROUP, self._count))
            group = measure((place, np.load(self._file), np.load(self._file).astype(np.int32)) for place in places)
            total = {name: total.get(name, 0) + value for name, value in group.items()}
        return total


def _checked(number: int, image: np.ndarray, labels: np.ndarray, spec: ModelSpec) -> tuple[np.ndarray, np.ndarray]:
    classes = len(spec.classes)
    if image.dtype != np.uint8 or labels.ndim != 2 or image.shape != (*labels.shape, 3):
        raise InputError(
            f"Example {number} must be a uint8 image [height, width, 3] and labels [height, width]; received "
            f"{image.dtype} {image.shape} and {labels.shape}."
        )
    if (wrong := labels[~np.isin(labels, [*range(classes), VOID])]).size:
        raise InputError(
            f"Example {number} has the label {wrong[0]}; the classes are 0 to {classes - 1}, and 255 is void."
        )
    return shrunk(image, labels.astype(np.uint8), spec.working_size)
