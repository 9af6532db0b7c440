"""Masks and overlays for image files."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from kd_incremental.core.classes import VOID, VOID_COLOR, is_background, voc_color
from kd_incremental.core.errors import InputError, listing
from kd_incremental.core.files import atomic, write_text
from kd_incremental.inference.predictor import Predictor
from kd_incremental.models.keras_file import load_model
from kd_incremental.reading.images import IMAGE_SUFFIXES, LOST_BANDS, files_by_stem, read_image, skipped_in

log = logging.getLogger(__name__)

_LEGEND, _HEADING = "legend.txt", "id\tname\tcolor\n"


def predict_files(model_file: Path, images: Path, output_dir: Path) -> Iterator[Path]:
    """Yields each mask as it is written. Unreadable images are reported together, after the others."""
    files = _list_images(images, output_dir)
    model = load_model(model_file)
    predict, classes = Predictor(model, len(model.spec.classes)), model.spec.classes
    ids = np.array([item.id for item in classes], np.uint8)
    palette = np.array([*map(voc_color, range(VOID)), VOID_COLOR], np.uint8)
    palette[ids] = [item.color for item in classes]
    background = [item.id for item in classes if is_background(item.name)]
    legend = "".join(f"{value}\t{name}\t{','.join(map(str, color))}\n" for name, value, color in classes)
    write_text(output_dir / _LEGEND, _HEADING + legend)

    problems = []
    for file in files:
        try:
            pixels, _, _, lost_bands = read_image(file)
        except InputError as error:
            problems.append(str(error))
            continue
        if lost_bands:
            log.warning("%s has %s.", file, LOST_BANDS)
        values = ids[predict(pixels)]
        mask = Image.fromarray(values)
        mask.putpalette(palette.tobytes())
        overlay = np.where(np.isin(values, background)[..., None], pixels, pixels // 2 + palette[values] // 2)
        for name, picture in ((f"{file.stem}_overlay", Image.fromarray(overlay)), (file.stem, mask)):
            with atomic(output_dir / f"{name}.png") as scratch:
                picture.save(scratch, compress_level=3)
        yield output_dir / f"{file.stem}.png"
    if problems:
        raise InputError(f"{len(problems)} of {len(files)} images could not be read:{listing(problems)}")


def _list_images(images: Path, output_dir: Path) -> list[Path]:
    files = [images] if images.is_file() else [path for paths in files_by_stem(images).values() for path in paths]
    for warning in skipped_in(images):
        log.warning(warning)
    if not files:
        raise InputError(f"--images={images} is neither an image nor a folder with {', '.join(IMAGE_SUFFIXES)} files.")
    if output_dir.resolve() == files[0].parent.resolve():
        raise InputError(f"--output_dir={output_dir} holds the images, which masks could overwrite. Choose another.")
    writers: dict[str, Path] = {}
    for file in files:
        for name in (f"{file.stem}.png", f"{file.stem}_overlay.png"):
            if (other := writers.setdefault(name.casefold(), file)) != file:
                raise InputError(f"{other} and {file} would both be written as {name}. Rename one.")
    _check_replaceable(output_dir, {_LEGEND, *writers})
    return files


def _check_replaceable(output_dir: Path, names: set[str]) -> None:
    """Earlier predictions may be replaced. Other files, such as the true masks, may not."""
    legend = output_dir / _LEGEND
    if not output_dir.is_dir() or (legend.is_file() and legend.read_bytes().startswith(_HEADING.encode())):
        return
    for path in output_dir.iterdir():
        if path.name.casefold() in names:
            raise InputError(
                f"{path} is not an earlier prediction, and would be replaced. Choose another --output_dir."
            )
