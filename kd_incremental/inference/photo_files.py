"""Predicting a folder of photos, into any of the formats of `data/formats/`."""

import importlib
import logging
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.csv_text import as_plain_text, csv_text
from kd_incremental.core.errors import InputError, few, listing
from kd_incremental.core.files import atomic, write_text
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE
from kd_incremental.data.formats import WRITTEN_FORMATS
from kd_incremental.data.formats.predicted_masks import holds_predictions
from kd_incremental.data.formats.shared.writer import UNCERTAINTY, Photo, Writer
from kd_incremental.data.io.images import IMAGE_SUFFIXES, LOST_BANDS, entries, read_image
from kd_incremental.inference.predictor import Prediction, Predictor
from kd_incremental.inference.segmenter import Segmenter

log = logging.getLogger(__name__)

_USUAL_SUFFIXES = (".jpg", ".jpeg", ".png")


def find_photos(images: Path, output_dir: Path) -> dict[PurePosixPath, Path]:
    """The photos by their paths under `images`. The output, and earlier predictions, are not among them."""
    found = {}
    skipped = []
    waiting = [images]
    visited = {output_dir.resolve()}
    if output_dir.resolve() == (images.parent if images.is_file() else images).resolve():
        raise InputError(f"--output_dir={output_dir} holds the images, which masks could overwrite. Choose another.")
    if images.is_file():
        return {PurePosixPath(images.name): images}
    for folder in waiting:
        if folder.resolve() not in visited:
            visited.add(folder.resolve())
            for path in entries(folder):
                if path.is_dir() and not (holds_predictions(path) or (path / UNCERTAINTY).exists()):
                    waiting.append(path)
                elif path.suffix.lower() in IMAGE_SUFFIXES:
                    found[PurePosixPath(path.relative_to(images).as_posix())] = path
                elif path.resolve() != output_dir.resolve():
                    skipped.append(path.relative_to(images))
    if skipped:
        log.warning("%s: skipping %s. They are earlier predictions, or not photos.", images, few(skipped))
    if not found:
        raise InputError(f"--images={images} is neither an image nor a folder with {', '.join(IMAGE_SUFFIXES)} files.")
    return found


def predict_files(
    model: Segmenter, photos: dict[PurePosixPath, Path], output_dir: Path, format: str, probabilities: bool
) -> Iterator[Path]:
    """Yields a file for each photo as it is written. Unreadable photos are reported together, after the others."""
    classes = model.spec.classes
    module = importlib.import_module(f"kd_incremental.data.formats.{WRITTEN_FORMATS[format]}")
    writer: Writer = module.FormatWriter(output_dir, classes)
    writer.start({UNCERTAINTY, *_distinct_names(writer, photos)})
    predictor = Predictor(model, len(classes))
    problems = []
    rows = []

    def predict(name: PurePosixPath) -> tuple[Photo, Prediction] | InputError:
        try:
            pixels, orientation, _, lost_bands = read_image(photos[name])
        except InputError as error:
            return error
        if lost_bands:
            log.warning("%s has %s.", photos[name], LOST_BANDS)
        usual = orientation == 1 and name.suffix.lower() in _USUAL_SUFFIXES
        photo = Photo(name, pixels, photos[name] if usual else None)
        found = predictor.prediction(pixels)
        return photo, found if probabilities else found._replace(logits=None)  # They are large, and results queue up.

    try:
        with Bar("Predicting", len(photos), "photos") as bar:
            for result in bar.over(in_order(predict, photos, IMAGES_AT_ONCE)):
                try:
                    if isinstance(result, InputError):
                        raise result
                    photo, (channels, uncertainty, logits) = result
                    written = writer.add(photo, channels)
                except InputError as error:
                    problems.append(str(error))
                    continue
                if probabilities:
                    with atomic(output_dir / "probabilities" / photo.name.with_suffix(".npy")) as scratch:
                        order = np.argsort([item.id for item in classes])
                        np.save(scratch, predictor.probabilities(photo.pixels, order, logits).astype(np.float16))
                shown = [classes[channel].name for channel in writer.objects if (channels == channel).any()]
                rows.append((uncertainty, str(photo.name), "; ".join(shown)))
                yield written
    finally:  # After Ctrl-C too, what was written is a whole data set.
        writer.finish()
        _write_uncertainty(output_dir / UNCERTAINTY, rows)
    if problems:
        raise InputError(f"{len(problems)} of {len(photos)} images could not be read:{listing(problems)}")


def _distinct_names(writer: Writer, photos: dict[PurePosixPath, Path]) -> set[str]:
    owners: dict[str, Path] = {}
    for photo, file in photos.items():
        for name in writer.names_for(photo):
            if (other := owners.setdefault(name.casefold(), file)) != file:
                raise InputError(f"{other} and {file} would both be written as {name}. Rename one.")
    return set(owners)


def _write_uncertainty(path: Path, rows: list[tuple[float, str, str]]) -> None:
    ranked = sorted(rows, reverse=True)
    lines = [(as_plain_text(name), f"{value:.4f}", as_plain_text(shown)) for value, name, shown in ranked]
    write_text(path, csv_text([("photo", "uncertainty", "classes"), *lines], line_end="\r\n"))
