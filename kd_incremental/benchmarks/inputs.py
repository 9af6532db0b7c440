"""The input pipeline's rate, what a laptop user waits for, and how time and memory grow with the data."""

import logging
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from kd_incremental.benchmarks.timing import in_new_process, seconds
from kd_incremental.benchmarks.updates import CASES, make_update, random_model
from kd_incremental.data.config import DataConfig
from kd_incremental.data.pipeline.batches import training_batches
from kd_incremental.data.pipeline.dataset import open_dataset
from kd_incremental.inference.photo_files import find_photos, predict_files
from kd_incremental.inference.predictor import Predictor
from kd_incremental.models.keras_file import load_model, save_model
from kd_incremental.settings.completion import make_config
from kd_incremental.training.steps import run

log = logging.getLogger(__name__)


def _photo(rng: np.random.Generator, size: tuple[int, int] = (500, 375)) -> Image.Image:
    """Noise with enough detail to make a JPEG of about VOC's 110 kB."""
    return Image.fromarray(rng.integers(0, 256, (size[1] // 3, size[0] // 3, 3), np.uint8)).resize(size)


def write_voc_sized(folder: Path, count: int) -> dict[str, Any]:
    """Writes a folder data set, and returns the settings that name it."""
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
    with tempfile.TemporaryDirectory() as folder:
        split = open_dataset(DataConfig(**write_voc_sized(Path(folder), 100))).train
        table = np.arange(256, dtype=np.int32)
        batches = training_batches(
            split, table, updates=range(100), batch_size=4, crop_size=321, fill=(0, 0, 0), seed=(0, 0)
        )
        taken = [seconds(lambda: sum(1 for _ in batches)) for _ in range(rounds)]
    return {"input pipeline": {"images a second": 400 / statistics.median(taken)}}


def measure_small(rounds: int) -> dict[str, Any]:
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
    open_dataset(DataConfig(**settings))


def train(settings: dict[str, Any], output_dir: Path) -> None:
    """2,400 crops: enough to read every image of the larger data set."""
    run(make_config(**settings, preset="tiny", steps_per_class=100, base_lr=1e-4, output_dir=str(output_dir)))


def predict(folder: Path) -> None:
    list(
        predict_files(
            load_model(folder), find_photos(folder / "photo.jpg", folder / "out"), folder / "out", "masks", False
        )
    )


def measure_limits() -> dict[str, Any]:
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
    return {name: {"seconds": taken, "peak GB": memory} for name, (_, taken, memory) in measured.items()}


def measure_cache() -> dict[str, Any]:
    """Preparing about a quarter of a gigabyte and ten times that, and then opening each again."""
    measured: dict[str, tuple[None, float, float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for count in (120, 1200):
            settings = write_voc_sized(Path(scratch, str(count)), 1)
            images, masks = (Path(settings["data_dir"], "train", kind) for kind in ("images", "masks"))
            noise = np.random.default_rng(0).integers(0, 256, (700, 700, 3), np.uint8)
            Image.fromarray(noise).save(images / "0.jpg", quality=100, subsampling=0)
            Image.new("L", (700, 700), 1).save(masks / "0.png")
            for number in range(1, count):
                (images / f"{number}.jpg").hardlink_to(images / "0.jpg")
                (masks / f"{number}.png").hardlink_to(masks / "0.png")
            size = f"{count * (images / '0.jpg').stat().st_size / 1e9:.2f} GB"
            log.info("Preparing %s", size)
            measured |= {f"{verb} {size}": in_new_process(prepare, settings) for verb in ("prepare", "open again")}
    return {name: {"seconds": taken, "peak GB": memory} for name, (_, taken, memory) in measured.items()}
