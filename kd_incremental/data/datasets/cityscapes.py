"""Cityscapes (Cordts et al., 2016), through TFDS's own builder, on its 19 training classes."""

import functools
import io
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from kd_incremental.core.classes import VOID, Class
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import read_json, short_digest, stamp, write_json
from kd_incremental.core.lazy import tf
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.cache_folders import CacheFolder
from kd_incremental.data.io.masks import MaskRules
from kd_incremental.data.pipeline.tfds_setup import preparing
from kd_incremental.data.samples import Decoded, Generated, Source, require_folder

# Name, label id and colour of each training class, from cityscapesScripts. Other label ids are void.
LABELS = (
    ("road", 7, (128, 64, 128)),
    ("sidewalk", 8, (244, 35, 232)),
    ("building", 11, (70, 70, 70)),
    ("wall", 12, (102, 102, 156)),
    ("fence", 13, (190, 153, 153)),
    ("pole", 17, (153, 153, 153)),
    ("traffic light", 19, (250, 170, 30)),
    ("traffic sign", 20, (220, 220, 0)),
    ("vegetation", 21, (107, 142, 35)),
    ("terrain", 22, (152, 251, 152)),
    ("sky", 23, (70, 130, 180)),
    ("person", 24, (220, 20, 60)),
    ("rider", 25, (255, 0, 0)),
    ("car", 26, (0, 0, 142)),
    ("truck", 27, (0, 0, 70)),
    ("bus", 28, (0, 60, 100)),
    ("train", 31, (0, 80, 100)),
    ("motorcycle", 32, (0, 0, 230)),
    ("bicycle", 33, (119, 11, 32)),
)
LAST_LABEL_ID = 33
_ARCHIVES = ("leftImg8bit_trainvaltest.zip", "gtFine_trainvaltest.zip")
_READING_LOCK = threading.Lock()
CLASSES = tuple(Class(name, train_id, color) for train_id, (name, _, color) in enumerate(LABELS))


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    """Returns Cityscapes' training and validation splits, from its two zip files."""
    advice = f"Put {' and '.join(_ARCHIVES)}, from https://www.cityscapes-dataset.com, in --data_dir, still zipped."
    advice += " --dataset=folder reads them unpacked."
    archives = [require_folder(roots, (".",), name, advice) / name for name in _ARCHIVES]
    train, val = (_samples(ids, records, archives) for ids, records in _prepare(archives, config.cache))
    return Source(CLASSES, train, val, MaskRules(len(CLASSES)))


def _samples(ids: Sequence[str], records: Any, archives: Sequence[Path]) -> list[Generated]:
    """Returns a sample for each of a split's records, sorted by id."""
    samples = [
        Generated(image_id, functools.partial(_decode, records, index), archives) for index, image_id in enumerate(ids)
    ]
    return sorted(samples, key=lambda sample: sample.id)


def _decode(records: Any, index: int) -> Decoded:
    """Returns one record's image, and its mask with the label ids turned into training classes."""
    with _READING_LOCK:
        record = records[index]
    labels = np.asarray(Image.open(io.BytesIO(record["segmentation_label"])))
    if labels.ndim != 2 or labels.max() > LAST_LABEL_ID:
        raise InputError(f"{record['image_id']!r}: its mask is not Cityscapes label ids, 0 to {LAST_LABEL_ID}")
    train_ids = np.full(LAST_LABEL_ID + 1, VOID, np.uint8)
    for train_id, (_, label_id, _) in enumerate(LABELS):
        train_ids[label_id] = train_id
    return Decoded(record["image_left"], train_ids[labels])


def _prepare(archives: Sequence[Path], cache: Path) -> list[tuple[list[str], Any]]:
    """Prepares TFDS's Cityscapes once. Returns the ids and the undecoded records, for training and for validation."""
    import tensorflow_datasets as tfds  # Listing the classes must not import it.
    from tensorflow_datasets.datasets.cityscapes import cityscapes_dataset_builder

    folder = cache / f"cityscapes-tfds-{short_digest([*map(stamp, archives)])}"
    with preparing(folder):
        builder = cityscapes_dataset_builder.Builder(data_dir=folder, file_format="array_record")
        config = tfds.download.DownloadConfig(manual_dir=archives[0].parent, try_download_gcs=False)
        try:
            builder.download_and_prepare(download_config=config)
        except (tfds.download.ExtractError, tf.errors.OpError, OSError, RuntimeError, AssertionError) as error:
            raise InputError(f"TFDS cannot read the archives in {archives[0].parent}: {error}") from error
        shutil.rmtree(folder / "downloads", ignore_errors=True)
        decoders = {key: tfds.decode.SkipDecoding() for key in ("image_left", "segmentation_label")}
        sources = [builder.as_data_source(split, decoders=decoders) for split in ("train", "validation")]
        if not (folder / "ids.json").exists():  # Listing them reads every record.
            ids = [[tf.compat.as_str(record["image_id"]) for record in records] for records in sources]
            write_json(folder / "ids.json", {"ids": ids})
        CacheFolder(folder).note_use(archives[0].parent)
        ids = read_json(folder / "ids.json", ("ids",))["ids"]
        return list(zip(ids, sources, strict=True))
