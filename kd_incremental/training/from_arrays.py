"""A ridge step on images in memory, without a data set or a run folder."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import write_arrays
from kd_incremental.core.classes import VOID, lookup
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import MODEL_FILE, find_model
from kd_incremental.core.tiles import shrunk
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.methods.later.ridge import Counter, Ridge, Sums, no_sums, require_every_class, solve
from kd_incremental.methods.lesson import Handed
from kd_incremental.models.deeplab import DeepLab
from kd_incremental.models.keras_file import load_model, save_model


def fit_ridge(
    base: str | Path,
    examples: Iterable[tuple[np.ndarray, np.ndarray]],
    new_classes: Sequence[str] = (),
    *,
    output_dir: str | Path,
    unlabelled: Sequence[str] | None = None,
) -> DeepLab:
    """Adds classes or images to a stored model, as `train --loss=ridge` does, and returns the new model.

    Args:
        base: A step's folder, or an earlier `output_dir`. If it has no sums, add no class and give its old data.
        examples: Pairs of a uint8 RGB image [height, width, 3] and its labels [height, width], read once. Labels
            count through the model's `class_names` and then `new_classes`, with 255 for void.
        new_classes: The names of the classes to add.
        output_dir: A new folder for the model and its sums. It is the next round's `base`.
        unlabelled: The old classes whose objects may be labelled background in these images. By default all;
            or, for a base without sums, none, and then every class must appear.
    """
    file, output = find_model(base), Path(output_dir)
    if (output / MODEL_FILE).exists():
        raise InputError(f"{output} holds a model already. Choose a new output_dir.")
    teacher, handed = load_model(file), Handed.beside(file, Ridge.name)
    if handed.arrays is None and new_classes:
        raise no_sums(handed.file)
    sums = Sums.empty(teacher) if handed.arrays is None else Sums.read(handed, teacher)
    model = (teacher.grow(new_classes) if new_classes else teacher).aligned()
    hidden = [] if handed.arrays is None else teacher.class_names[1:]
    names = hidden if unlabelled is None else lookup(unlabelled, teacher.class_names, "unlabelled")
    counter = Counter(model, teacher, sums, [*map(teacher.class_names.index, names)])
    checked = (_checked(number, *example, model) for number, example in enumerate(examples))
    with tensor_float_32(False):
        while part := [(place, *pair) for place, pair in zip(range(32), checked, strict=False)]:
            sums = sums.plus(counter.measure(part, len(part)))
    if sums.cross.shape[1] < model.num_classes or not sums.cross[-1].any():
        raise InputError("fit_ridge() got no labelled example.")
    if handed.arrays is None and unlabelled is None:
        require_every_class(handed.file, model.class_names, list(sums.cross[-1] > 0))
    model.set_linear(solve(sums))
    write_arrays(Handed.file_beside(output / MODEL_FILE, Ridge.name), sums.stored(model))
    save_model(model, output / MODEL_FILE)
    return model


def _checked(number: int, image: np.ndarray, labels: np.ndarray, model: DeepLab) -> tuple[np.ndarray, np.ndarray]:
    image, labels, classes = np.asarray(image), np.asarray(labels), model.num_classes
    if image.dtype != np.uint8 or labels.ndim != 2 or image.shape != (*labels.shape, 3):
        raise InputError(
            f"Example {number} must be a uint8 image [height, width, 3] and labels [height, width]; received "
            f"{image.dtype} {image.shape} and {labels.shape}."
        )
    if (wrong := labels[~np.isin(labels, [*range(classes), VOID])]).size:
        raise InputError(
            f"Example {number} has the label {wrong[0]}; the classes are 0 to {classes - 1}, and 255 is void."
        )
    return shrunk(image, labels.astype(np.int32), model.spec.working_size)
