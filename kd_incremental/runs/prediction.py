"""Masks and overlays for image files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from kd_incremental.classes import VOID, VOID_COLOR, is_background, voc_color
from kd_incremental.data.images import IMAGE_SUFFIXES, files_by_stem, read_image
from kd_incremental.errors import InputError, listing
from kd_incremental.files import atomic, write_text
from kd_incremental.models.storage import load_model
from kd_incremental.runs.inference import Predictor


def predict_files(model_file: Path, images: Path, output_dir: Path) -> Iterator[Path]:
    """Yields each mask as it is written. Unreadable images are reported together, after the others."""
    files = _list_images(images, output_dir)
    model = load_model(model_file)
    predict, classes = Predictor(model, model.num_classes), model.spec.classes
    ids = np.array([item.id for item in classes], np.uint8)
    palette = np.array([*map(voc_color, range(VOID)), VOID_COLOR], np.uint8)
    palette[ids] = [item.color for item in classes]
    background = [item.id for item in classes if is_background(item.name)]
    legend = "".join(f"{value}\t{name}\t{','.join(map(str, color))}\n" for name, value, color in classes)
    write_text(output_dir / "legend.txt", f"id\tname\tcolor\n{legend}")

    problems = []
    for file in files:
        try:
            pixels = read_image(file)[0]
        except InputError as error:
            problems.append(str(error))
            continue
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
    if not files:
        raise InputError(f"--images={images} is neither an image nor a folder with {', '.join(IMAGE_SUFFIXES)} files.")
    if output_dir.resolve() == files[0].parent.resolve():
        raise InputError(f"--output_dir={output_dir} holds the images, which masks could overwrite. Choose another.")
    writers: dict[str, Path] = {}
    for file in files:
        for name in (f"{file.stem}.png", f"{file.stem}_overlay.png"):
            if (other := writers.setdefault(name.casefold(), file)) != file:
                raise InputError(f"{other} and {file} would both be written as {name}. Rename one.")
    return files
