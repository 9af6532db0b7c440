"""Predicting a folder of photos, into any of the formats of `data/formats/`."""

import contextlib
import importlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.errors import InputError, few, grouped, listing
from kd_incremental.core.files import atomic
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE
from kd_incremental.data.formats import WRITTEN_FORMATS
from kd_incremental.data.formats.shared.writer import AREAS, UNCERTAINTY, Photo, Writer
from kd_incremental.inference.decision import Decision, softmax
from kd_incremental.inference.finding_photos import PhotoFile
from kd_incremental.inference.photo_tables import Summary, summary_of, write_tables
from kd_incremental.inference.predictor import Predictor, Strip
from kd_incremental.inference.segmenter import Segmenter
from kd_incremental.inference.suitable_scale import scale_warnings

log = logging.getLogger(__name__)


def predict_files(
    model: Segmenter,
    photos: dict[PurePosixPath, PhotoFile],
    output_dir: Path,
    format: str = "masks",
    probabilities: bool = False,
    decision: Decision | None = None,
    tile_size: int | None = None,
) -> Iterator[Path]:
    """Yields a file for each photo as it is written. Unreadable photos are reported together, after the others.

    The arguments after `output_dir` are the flags of `predict`, and those of `Predictor`.
    """
    classes = model.spec.classes
    module = importlib.import_module(f"kd_incremental.data.formats.{WRITTEN_FORMATS[format]}")
    writer: Writer = module.FormatWriter(output_dir, classes)
    writer.start({UNCERTAINTY, AREAS, *_distinct_names(writer, photos)})
    predictor = Predictor(model, len(classes), tile_size).deciding(decision or Decision())
    order = np.argsort([item.id for item in classes])
    problems = []
    summaries = []
    sides = {}
    with_loss: dict[str, list[PurePosixPath]] = {}

    def predict(name: PurePosixPath) -> tuple[Photo, np.ndarray, Summary] | InputError:
        """Returns a photo, its channels and its summary; or the error, which must not stop the others."""
        try:
            photo, losses = photos[name].read(name, model.spec.imaging)
        except InputError as error:
            return error
        for loss in losses:
            with_loss.setdefault(loss, []).append(name)
        file = output_dir / "probabilities" / name.with_suffix(".npy")
        with _probabilities_file(file, photo, order) if probabilities else contextlib.nullcontext() as write_strip:
            prediction = predictor.prediction(photo.pixels, write_strip)
        return photo, prediction.channels, summary_of(str(name), prediction, classes)

    try:
        with Bar("Predicting", len(photos), "photos") as bar:
            for result in bar.over(in_order(predict, photos, IMAGES_AT_ONCE)):
                try:
                    if isinstance(result, InputError):
                        raise result
                    photo, channels, summary = result
                    written = writer.add(photo, channels)
                except InputError as error:
                    problems.append(str(error))
                    continue
                summaries.append(summary)
                sides[summary.photo] = min(max(channels.shape), tile_size or max(channels.shape))
                yield written
    finally:  # After Ctrl-C too, what was written is a whole data set.
        writer.finish()
        write_tables(output_dir, summaries)
    for loss, names in with_loss.items():
        log.warning("%d images (%s) have %s.", len(names), few(sorted(names)), loss)
    for warning in scale_warnings(model.spec, sides):
        log.warning(warning)
    if problems:
        raise InputError(f"{len(problems)} of {len(photos)} images could not be read:{listing(grouped(problems))}")


@contextlib.contextmanager
def _probabilities_file(file: Path, photo: Photo, order: np.ndarray) -> Iterator[Callable[[Strip], None]]:
    """Yields a function that adds the next strip's probabilities to a .npy file, so they are never all in memory."""
    header = {"descr": "<f2", "fortran_order": False, "shape": (*photo.pixels.shape[:2], len(order))}
    with atomic(file) as scratch, scratch.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)

        def write(strip: Strip) -> None:
            stream.write(softmax(strip.logits[..., order]).astype("<f2").tobytes())

        yield write


def _distinct_names(writer: Writer, photos: dict[PurePosixPath, PhotoFile]) -> set[str]:
    """Returns every name that will be written. Raises InputError if two photos would get the same."""
    owners: dict[str, PhotoFile] = {}
    for photo, file in photos.items():
        for name in writer.names_for(photo):
            if (other := owners.setdefault(name.casefold(), file)) != file:
                raise InputError(f"{other} and {file} would both be written as {name}. Rename one.")
    return set(owners)
