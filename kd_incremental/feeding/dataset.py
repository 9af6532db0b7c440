"""A prepared data set: its classes, and random access to each split's records."""

import dataclasses
import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds

from kd_incremental.core.classes import Class, names_of, respell
from kd_incremental.core.errors import InputError
from kd_incremental.core.scenario import ImageRule
from kd_incremental.feeding.cache import SPLITS, prepare
from kd_incremental.reading.cache_folders import CacheFolder
from kd_incremental.reading.datasets import find_source, paper_frequency_order
from kd_incremental.reading.samples import Reading
from kd_incremental.reading.survey import shift_warnings
from kd_incremental.settings.config import DataConfig

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    """Some of the cached images."""

    class_names: tuple[str, ...]
    ids: np.ndarray
    holds: np.ndarray
    """bool [images, classes]"""
    rows: np.ndarray
    """Each image's place in `records`."""
    records: Any
    folder: CacheFolder | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def shows(self, name: str) -> bool:
        return name in self.class_names and bool(self.holds[:, self.class_names.index(name)].any())

    def take(self, chosen: np.ndarray) -> "Split":
        return dataclasses.replace(self, ids=self.ids[chosen], holds=self.holds[chosen], rows=self.rows[chosen])

    def select(self, rule: ImageRule) -> "Split":
        """The images that pass a rule: a tf.data filter on the recorded classes."""
        wanted, barred = (np.isin(self.class_names, names or ()) for names in (rule.any_of, rule.none_of))

        def passes(number: tf.Tensor, holds: tf.Tensor) -> tf.Tensor:
            return (tf.reduce_any(holds & wanted) | (rule.any_of is None)) & ~tf.reduce_any(holds & barred)

        passed = tf.data.Dataset.from_tensor_slices((np.arange(len(self)), self.holds)).filter(passes)
        numbers, _ = next(passed.batch(len(self) + 1).as_numpy_iterator(), ([], None))
        return self.take(np.array(numbers, np.int64))

    def record(self, number: int) -> bytes:
        try:
            return self.records[int(self.rows[number])]
        except (IndexError, RuntimeError) as error:  # A failed checksum, as array_record reports it.
            raise self.folder.condemn() if self.folder else error from error


@dataclass(frozen=True)
class Dataset:
    name: str
    classes: tuple[Class, ...]
    by_frequency: tuple[str, ...]
    train: Split
    val: Split
    digest: str
    """Identifies the content, wherever the files are."""
    scores_background: bool = True


def open_dataset(config: DataConfig, spelling: Sequence[str] = (), *, scoring_only: bool = False) -> Dataset:
    """Finds the files, and checks and caches them on first use. Class names follow a model's `spelling`."""
    source = find_source(config)
    for warning in source.warnings:
        log.warning(warning)
    for split in ["val"] if scoring_only and not config.holdout else SPLITS:
        if not getattr(source, split):
            raise InputError(f"Found no {split} images under {config.data_dir}. docs/files.md shows the layout.")
    if config.mask_encoding == "binary" and len(source.classes) != 2:
        raise InputError(f"--mask_encoding=binary needs two classes, and the data has {len(source.classes)}.")
    reading = Reading(source.rules, config.mask_encoding, config.mask_orientation)
    builder, folder = prepare(config, source, reading)
    index = builder.info.metadata
    names = respell(names_of(source.classes), spelling)
    train, val = (_open_split(builder, folder, split, names) for split in SPLITS)
    for warning in index["warnings"] + shift_warnings(source.classes, np.vstack([train.holds, val.holds])):
        log.warning(warning)

    if config.holdout:
        held = np.array([_is_held_out(name, source.held_out) for name in train.ids])
        train, val = train.take(~held), train.take(held)
    counted = sorted(names, key=lambda name: -index["train"]["pixels"][names.index(name)])
    classes = tuple(item._replace(name=name) for item, name in zip(source.classes, names, strict=True))
    by_frequency = respell(paper_frequency_order(config) or counted, names)
    return Dataset(
        config.dataset, classes, by_frequency, train, val, index["digest"], config.eval_background == "class"
    )


def _is_held_out(image_id: str, own_list: frozenset[str]) -> bool:
    """About a fifth of the images, by id alone, so that adding images moves none."""
    return image_id in own_list if own_list else zlib.crc32(image_id.encode(errors="replace")) % 5 == 0


def _open_split(builder: Any, folder: CacheFolder, split: str, names: tuple[str, ...]) -> Split:
    index = builder.info.metadata[split]
    holds = np.zeros((len(index["ids"]), len(names)), bool)
    for row, values in zip(holds, index["classes"], strict=True):
        row[values] = True
    raw = tfds.decode.DeserializeMethod.RAW_BYTES
    records = builder.as_data_source(split, deserialize_method=raw) if len(holds) else ()
    return Split(names, np.array(index["ids"], object), holds, np.arange(len(holds)), records, folder)
