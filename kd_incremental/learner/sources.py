"""Opening what `learn` or `evaluate` was given. An export is read directly, without a cache."""

import dataclasses
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.classes import (
    names_of,
    values_in,
)
from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import HIGH_BYTE, Imaging
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.config import READING_FLAGS, DataConfig
from kd_incremental.data.datasets import find_source
from kd_incremental.data.io.images import IMAGE_SUFFIXES, Embedded, read_image
from kd_incremental.data.samples import Decoded, Sample, open_source
from kd_incremental.data.survey import Survey, shift_warnings
from kd_incremental.learner.labelled import BOTH, LEARN, SCORE, Item, Labelled, Pair, spelled_as, surveying
from kd_incremental.learner.pairs import from_pairs

log = logging.getLogger(__name__)

_GLIMPSE = 24
_THREADS = 4


def open_labelled(
    data: Any, classes: Sequence[str] | None, model: ModelSpec | None, options: dict[str, Any], learning: bool
) -> Labelled:
    """Opens the `data` that `Learner.learn` or `Learner.evaluate` was given, with its `classes` and reading options.

    The data's names follow the spelling of the `model`, and its images are read as that model's were. Without a model,
    images of more than 8 bits get an intensity window of their own.
    """
    if unknown := set(options) - set(READING_FLAGS):
        raise InputError(f"{min(unknown)}= is not known. An export is read with: {', '.join(READING_FLAGS)}.")
    known = [item.name for item in sorted(model.classes, key=lambda item: item.id)] if model else []
    imaging = Imaging.checked(options.get("intensity"), options.get("bands"))
    if model:
        imaging = imaging.filled_from(model.imaging).filled_from(Imaging(HIGH_BYTE))
    if data is None or isinstance(data, str | os.PathLike):
        if classes is not None:
            raise InputError("classes= is for (image, mask) pairs. An export's classes come from it, or class_list=.")
        return _from_export(data, known, options | imaging._asdict(), learning)
    if unfit := set(options) - {"strokes", *imaging._fields}:
        raise InputError(f"{min(unfit)}= is for an export, and these are (image, mask) pairs.")
    return from_pairs(data, known if classes is None else classes, known, imaging, options.get("strokes", False))


def _from_export(path: Any, known: Sequence[str], options: dict[str, Any], learning: bool) -> Labelled:
    if isinstance(void := options.get("void", ()), str | int):
        void = [void]
    options = {"dataset": "folder", **options, "void": tuple(map(str, void))}
    config = DataConfig(data_dir=path and os.path.abspath(os.path.expanduser(path)), **options)
    if config.dataset != "folder" and config.intensity == HIGH_BYTE:
        config = dataclasses.replace(config, intensity=None)
    source, reading = open_source(dataclasses.replace(find_source(config), needs_window=True), config)
    if learning:
        source.check_unnamed(known)
    has_val = bool(source.val) and not source.val_is_held_out
    uses = [(LEARN, sample) for sample in source.train]
    if has_val or source.val != source.train:  # A single photo is in both.
        uses += [(SCORE if has_val else BOTH, sample) for sample in source.val]

    def decode(sample: Sample) -> tuple[Decoded, np.ndarray]:
        decoded = sample.decode(reading)
        return decoded, read_image(Embedded(sample.id, decoded.image)).pixels

    names = spelled_as(names_of(source.classes), known)
    classes = tuple(item._replace(name=name) for item, name in zip(source.classes, names, strict=True))

    examples: dict[int, Sample] = {}  # A photo to learn for each class, once `read` has run.

    def glimpse() -> Iterator[Pair]:
        """Yields a few photos to learn, and then one for each class that those lack."""
        learned = [sample for use, sample in uses if use != SCORE]
        few = evenly_spaced(learned, _GLIMPSE)
        unseen = set(range(len(classes)))
        for _, decoded, image in Survey(reading).checked(few, decode, _THREADS):
            unseen -= set(values_in(decoded.mask))
            yield image, decoded.mask
        others = [examples[value] for value in sorted(unseen) if value in examples] if examples else learned
        if not unseen or len(few) == len(learned):
            return
        for _, decoded, image in Survey(reading).checked(others, decode, _THREADS):
            if unseen & set(values_in(decoded.mask)):
                unseen -= set(values_in(decoded.mask))
                yield image, decoded.mask
            if not unseen:
                return

    def read(wanted: Sequence[str]) -> Iterator[Item]:
        survey = Survey(reading)
        holds = np.zeros((1, len(classes)), bool)
        use_of = {id(sample): use for use, sample in uses}
        chosen = [sample for use, sample in uses if use in wanted]
        for sample, decoded, image in survey.checked(chosen, decode, _THREADS):
            shown = values_in(decoded.mask)
            holds[0, shown] = True
            if use_of[id(sample)] != SCORE:
                examples.update(dict.fromkeys(shown, sample))
            yield Item(use_of[id(sample)], _file_name(sample), image, decoded.mask)
        for warning in survey.verdict() + shift_warnings(source.classes, holds):
            log.warning(warning)

    survey = surveying(glimpse, names, "--strokes, or --void=0 for masks,")
    title = Path(path).name if path else config.dataset
    return Labelled(title, classes, len(uses), has_val, survey, read, reading.imaging)


def _file_name(sample: Sample) -> str:
    if getattr(sample, "slice", None) is not None:
        return f"{Path(sample.id).name}.tif"
    return next((path.name for path in sample.files if path.suffix.lower() in IMAGE_SUFFIXES), Path(sample.id).name)
