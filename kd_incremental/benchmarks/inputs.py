"""Measuring the input pipeline, the `small` preset, and how time and memory grow with the size of the data."""

import logging
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from kd_incremental.benchmarks.timing import Measurement, in_new_process, seconds
from kd_incremental.benchmarks.updates import CASES, make_update, random_model
from kd_incremental.data.config import DataConfig
from kd_incremental.data.pipeline.batches import training_batches
from kd_incremental.data.pipeline.dataset import open_dataset
from kd_incremental.inference.finding_photos import find_photos
from kd_incremental.inference.photo_files import predict_files
from kd_incremental.inference.predictor import Predictor
from kd_incremental.models.keras_file import load_model, save_model
from kd_incremental.settings.completion import make_config
from kd_incremental.training.steps import run

log = logging.getLogger(__name__)


def _photo(rng: np.random.Generator, size: tuple[int, int] = (500, 375)) -> Image.Image:
    """Returns smoothed noise of (width, height). At the default size, its JPEG has about the 110 kB of one of VOC's."""
    width, height = size
    noise = rng.integers(0, 256, (height // 3, width // 3, 3), np.uint8)
    return Image.fromarray(noise).resize(size)


def write_voc_sized(folder: Path, count: int) -> dict[str, Any]:
    """Writes a data set of `count` random training images of VOC's size, and returns the settings that read it."""
    rng = np.random.default_rng(0)
    for split, size in (("train", count), ("val", 4)):
        for kind in ("images", "masks"):
            (folder / "data" / split / kind).mkdir(parents=True)
        for number in range(size):
            _photo(rng).save(folder / f"data/{split}/images/{number}.jpg", quality=90)
            mask = Image.fromarray(rng.integers(0, 3, (6, 8), np.uint8)).resize((500, 375), Image.Resampling.NEAREST)
            mask.save(folder / f"data/{split}/masks/{number}.png")
    (folder / "data/classes.txt").write_text("background\na\nb\n")
    return {"dataset": "folder", "data_dir": str(folder / "data"), "cache_dir": str(folder / "cache")}


def measure_pipeline(rounds: int) -> dict[str, Any]:
    """Returns how many of the paper's training crops the input pipeline makes in a second."""
    updates = 100
    batch_size = 4
    with tempfile.TemporaryDirectory() as folder:
        split = open_dataset(DataConfig(**write_voc_sized(Path(folder), 100))).train
        table = np.arange(256, dtype=np.int32)
        batches = training_batches(
            split, table, updates=range(updates), batch_size=batch_size, crop_size=321, fill=(0, 0, 0), seed=(0, 0)
        )
        taken = [seconds(lambda: sum(1 for _ in batches)) for _ in range(rounds)]
    return {"input pipeline": {"images a second": updates * batch_size / statistics.median(taken)}}


def measure_small(rounds: int) -> dict[str, Any]:
    """Returns the `small` preset's seconds for an update under three methods, and its predictions in a second."""
    results = {}
    for name in ("fine-tuning", "frozen + cls_t", "cls_t"):
        update = make_update(CASES[name], "small", 161)
        first = seconds(update)
        taken = [seconds(update) for _ in range(10 * rounds)]
        results[f"small, {name}"] = {"seconds": statistics.median(taken), "first update, seconds": first}
    predict = Predictor(random_model("small"))
    image = np.asarray(_photo(np.random.default_rng(0), (320, 213)))
    rate = 1 / statistics.median(seconds(lambda: predict(image)) for _ in range(10 * rounds))
    return {**results, "small, evaluation": {"images a second": rate}}


def prepare(settings: dict[str, Any]) -> None:
    """Opens a data set, which builds its cache the first time."""
    open_dataset(DataConfig(**settings))


def train(settings: dict[str, Any], output_dir: Path) -> None:
    """Trains the tiny network on 2,400 crops, which is enough to read every image of the larger data set."""
    run(make_config(**settings, preset="tiny", steps_per_class=100, base_lr=1e-4, output_dir=str(output_dir)))


def predict(folder: Path) -> None:
    """Writes the mask of photo.jpg by the model in the same folder."""
    model = load_model(folder)
    output_dir = folder / "out"
    photos = find_photos(folder / "photo.jpg", output_dir)
    list(predict_files(model, photos, output_dir, "masks", False))  # It works only as it is iterated.


def measure_limits() -> dict[str, Any]:
    """Returns the time and memory to prepare and train on 200 and 2,000 images, and to predict 12 megapixels."""
    measured = {}
    with tempfile.TemporaryDirectory() as scratch:
        for count in (200, 2000):
            log.info("Preparing and training on %d images", count)
            folder = Path(scratch, str(count))
            settings = write_voc_sized(folder, count)
            measured[f"prepare {count} images"] = in_new_process(prepare, settings)
            measured[f"train on {count} images"] = in_new_process(train, settings, folder / "run")
        _photo(np.random.default_rng(0), (4000, 3000)).save(Path(scratch, "photo.jpg"))
        for preset in ("small", "paper"):
            log.info("Predicting 12 megapixels with the %s model", preset)
            save_model(random_model(preset), Path(scratch, "model.keras"))
            measured[f"predict 12 megapixels, {preset}"] = in_new_process(predict, Path(scratch))
    return _time_and_memory(measured)


def measure_cache() -> dict[str, Any]:
    """Returns the time and memory to cache about 0.25 and 2.5 GB of images, and to open each cache again."""
    measured = {}
    with tempfile.TemporaryDirectory() as scratch:
        for count in (120, 1200):
            settings = write_voc_sized(Path(scratch, str(count)), 1)
            total_bytes = _link_large_images(Path(settings["data_dir"], "train"), count)
            size = f"{total_bytes / 1e9:.2f} GB"
            log.info("Preparing %s", size)
            measured[f"prepare {size}"] = in_new_process(prepare, settings)
            measured[f"open again {size}"] = in_new_process(prepare, settings)
    return _time_and_memory(measured)


def _link_large_images(split_dir: Path, count: int) -> int:
    """Fills a split with `count` hard links to one large JPEG and its mask. Returns the images' apparent bytes."""
    image = split_dir / "images/0.jpg"
    mask = split_dir / "masks/0.png"
    noise = np.random.default_rng(0).integers(0, 256, (700, 700, 3), np.uint8)
    Image.fromarray(noise).save(image, quality=100, subsampling=0)
    Image.new("L", (700, 700), 1).save(mask)
    for number in range(1, count):
        image.with_stem(str(number)).hardlink_to(image)
        mask.with_stem(str(number)).hardlink_to(mask)
    return count * image.stat().st_size


def _time_and_memory(measured: dict[str, Measurement]) -> dict[str, Any]:
    return {name: {"seconds": each.seconds, "peak GB": each.peak_gb} for name, each in measured.items()}
