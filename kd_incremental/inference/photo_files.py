"""Predicting a folder of photos, into any of the formats of `data/formats/`."""

import contextlib
import importlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.errors import InputError, few, listing
from kd_incremental.core.files import atomic
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE
from kd_incremental.data.formats import WRITTEN_FORMATS
from kd_incremental.data.formats.predicted_masks import holds_predictions
from kd_incremental.data.formats.shared.writer import AREAS, UNCERTAINTY, Photo, Writer
from kd_incremental.data.io.images import IMAGE_SUFFIXES, LOST_BANDS, UPRIGHT, entries, read_image
from kd_incremental.inference.decision import Decision, softmax
from kd_incremental.inference.photo_tables import Summary, summary_of, write_tables
from kd_incremental.inference.predictor import Predictor, Strip
from kd_incremental.inference.segmenter import Segmenter
from kd_incremental.inference.suitable_scale import scale_warnings

log = logging.getLogger(__name__)

_USUAL_SUFFIXES = (".jpg", ".jpeg", ".png")


def find_photos(images: Path, output_dir: Path) -> dict[PurePosixPath, Path]:
    """Returns the photos by their paths under `images`. The output, and earlier predictions, are not among them."""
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
    model: Segmenter,
    photos: dict[PurePosixPath, Path],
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

    def predict(name: PurePosixPath) -> tuple[Photo, np.ndarray, Summary] | InputError:
        try:
            photo = _read_photo(name, photos[name])
        except InputError as error:
            return error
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
    for warning in scale_warnings(model.spec, sides):
        log.warning(warning)
    if problems:
        raise InputError(f"{len(problems)} of {len(photos)} images could not be read:{listing(problems)}")


def _read_photo(name: PurePosixPath, file: Path) -> Photo:
    picture = read_image(file)
    if picture.lost_bands:
        log.warning("%s has %s.", file, LOST_BANDS)
    is_usual = picture.orientation == UPRIGHT and name.suffix.lower() in _USUAL_SUFFIXES
    return Photo(name, picture.pixels, file if is_usual else None)


@contextlib.contextmanager
def _probabilities_file(file: Path, photo: Photo, order: np.ndarray) -> Iterator[Callable[[Strip], None]]:
    """Yields a function that adds the next strip's probabilities to a .npy file, so they are never all in memory."""
    header = {"descr": "<f2", "fortran_order": False, "shape": (*photo.pixels.shape[:2], len(order))}
    with atomic(file) as scratch, scratch.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)

        def write(strip: Strip) -> None:
            stream.write(softmax(strip.logits[..., order]).astype("<f2").tobytes())

        yield write


def _distinct_names(writer: Writer, photos: dict[PurePosixPath, Path]) -> set[str]:
    owners: dict[str, Path] = {}
    for photo, file in photos.items():
        for name in writer.names_for(photo):
            if (other := owners.setdefault(name.casefold(), file)) != file:
                raise InputError(f"{other} and {file} would both be written as {name}. Rename one.")
    return set(owners)
