"""Opening what `learn` or `evaluate` was given. An export is read directly, without a cache."""

import dataclasses
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.classes import names_of, values_in
from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import HIGH_BYTE, Imaging
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.config import READING_FLAGS, DataConfig
from kd_incremental.data.datasets import find_source
from kd_incremental.data.datasets.user_data import held_out_note
from kd_incremental.data.io.images import IMAGE_SUFFIXES, Embedded, read_image
from kd_incremental.data.samples import Decoded, Reading, Sample, Source, open_source
from kd_incremental.data.survey import Survey, shift_warnings
from kd_incremental.learner.labelled import BOTH, LEARN, SCORE, Item, Labelled, Pair, spelled_as, surveying
from kd_incremental.learner.pairs import from_pairs

log = logging.getLogger(__name__)

_LOOKED_AT = 24
"""How many photos decide the scale."""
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
    """Opens an export, or with `dataset=` a public data set. `known` are the model's classes."""
    config = _data_config(path, options)
    # A run keeps the high byte of 16 bits wherever that will do. A new model of `learn` always gets a window.
    source = dataclasses.replace(find_source(config), needs_window=True)
    if not learning:  # Then nothing is held out: all the images are scored.
        notes = [note for note in source.notes if note != held_out_note(len(source.val))]
        source = dataclasses.replace(source, notes=notes)
    source, reading = open_source(source, config)
    if learning:
        source.check_unnamed(known)
    export = _Export(source, reading)
    names = spelled_as(names_of(source.classes), known)
    classes = tuple(item._replace(name=name) for item, name in zip(source.classes, names, strict=True))
    survey = surveying(export.glimpse, names, "--strokes, or --void=0 for masks,")
    title = Path(path).name if path else config.dataset
    return Labelled(title, classes, len(export.uses), export.has_val, survey, export.read, reading.imaging)


def _data_config(path: Any, options: dict[str, Any]) -> DataConfig:
    """Returns a program's reading options as the flags would give them."""
    void = options.get("void", ())
    if isinstance(void, str | int):
        void = [void]
    options = {"dataset": "folder", **options, "void": tuple(map(str, void))}
    config = DataConfig(data_dir=path and os.path.abspath(os.path.expanduser(path)), **options)
    if config.dataset != "folder" and config.intensity == HIGH_BYTE:  # Public data sets take no window.
        return dataclasses.replace(config, intensity=None)
    return config


class _Export:
    """Decodes an export's samples as they are asked for.

    Attributes:
        has_val: Whether the export has a validation split of its own.
        uses: Each sample, after what it is used for.
    """

    def __init__(self, source: Source, reading: Reading) -> None:
        self._classes = source.classes
        self._reading = reading
        self._example_of: dict[int, Sample] = {}  # A photo to learn for each class, once `read` has run.
        self.has_val = bool(source.val) and not source.val_is_held_out
        self.uses = [(LEARN, sample) for sample in source.train]
        if self.has_val or source.val != source.train:  # A single photo is in both.
            self.uses += [(SCORE if self.has_val else BOTH, sample) for sample in source.val]

    def read(self, wanted: Sequence[str]) -> Iterator[Item]:
        """Yields the photos that have one of those uses. Then it reports the problems of all of them together."""
        survey = Survey(self._reading)
        is_shown = np.zeros((1, len(self._classes)), bool)
        use_of = {id(sample): use for use, sample in self.uses}
        chosen = [sample for use, sample in self.uses if use in wanted]
        for sample, decoded, image in survey.checked(chosen, self._decode, _THREADS):
            use = use_of[id(sample)]
            shown = values_in(decoded.mask)
            is_shown[0, shown] = True
            if use != SCORE:
                self._example_of.update(dict.fromkeys(shown, sample))
            yield Item(use, _file_name(sample), image, decoded.mask)
        for warning in survey.verdict() + shift_warnings(self._classes, is_shown):
            log.warning(warning)

    def glimpse(self) -> Iterator[Pair]:
        """Yields a few photos to learn, and then one for each class that those lack."""
        learned = [sample for use, sample in self.uses if use != SCORE]
        few = evenly_spaced(learned, _LOOKED_AT)
        unseen = set(range(len(self._classes)))
        for image, mask in self._pairs(few):
            unseen -= set(values_in(mask))
            yield image, mask
        if not unseen or len(few) == len(learned):
            return
        others = learned
        if self._example_of:  # Then there is no need to search.
            others = [self._example_of[value] for value in sorted(unseen) if value in self._example_of]
        for image, mask in self._pairs(others):
            if unseen & set(values_in(mask)):
                unseen -= set(values_in(mask))
                yield image, mask
            if not unseen:
                return

    def _pairs(self, samples: Sequence[Sample]) -> Iterator[Pair]:
        """Yields the image and the mask of each sound sample. `read` reports the others."""
        for _, decoded, image in Survey(self._reading).checked(samples, self._decode, _THREADS):
            yield image, decoded.mask

    def _decode(self, sample: Sample) -> tuple[Decoded, np.ndarray]:
        decoded = sample.decode(self._reading)
        return decoded, read_image(Embedded(sample.id, decoded.image)).pixels


def _file_name(sample: Sample) -> str:
    """Returns the name of a sample's image file. A stack's slice gets a name of its own."""
    if getattr(sample, "slice", None) is not None:
        return f"{Path(sample.id).name}.tif"
    return next((path.name for path in sample.files if path.suffix.lower() in IMAGE_SUFFIXES), Path(sample.id).name)
