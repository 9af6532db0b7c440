"""A prepared data set: its classes, and random access to each split's records."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds

from kd_incremental.core.classes import Class, in_spelling, names_of, respell
from kd_incremental.core.errors import InputError
from kd_incremental.core.scenario import ImageRule
from kd_incremental.data.config import DataConfig
from kd_incremental.data.datasets import find_source, paper_frequency_order
from kd_incremental.data.io.cache_folders import CacheFolder
from kd_incremental.data.pipeline.cache import SPLITS, prepare
from kd_incremental.data.samples import is_held_out, open_source
from kd_incremental.data.survey import shift_warnings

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
    areas: np.ndarray | None = None
    """int [records, classes]: the pixels of each class."""
    sizes: np.ndarray | None = None
    """int [records, 2]: height and width."""

    def __len__(self) -> int:
        return len(self.ids)

    def shows(self, name: str) -> bool:
        return name in self.class_names and bool(self.holds[:, self.class_names.index(name)].any())

    def pixels(self) -> np.ndarray:
        """int [images, classes]"""
        assert self.areas is not None
        return self.areas[self.rows]

    def shapes(self) -> np.ndarray:
        assert self.sizes is not None
        return self.sizes[self.rows]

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
    config: DataConfig


def open_dataset(
    config: DataConfig, spelling: Sequence[str] = (), *, scoring_only: bool = False, same_data: bool = False
) -> Dataset:
    """Finds the files, and checks and caches them on first use. Class names follow a model's `spelling`.

    `same_data` says that the model was trained on a part of this data set.
    """
    if config.eval_crop < 0:
        raise InputError(f"--eval_crop={config.eval_crop} must be 0 or more.")
    source, reading = open_source(find_source(config), config)
    if not scoring_only and not same_data:
        source.check_unnamed(spelling)
    for split in ["train"] if config.holdout else ["val"] if scoring_only else SPLITS:
        if not getattr(source, split):
            raise InputError(f"Found no {split} images under {config.data_dir}. docs/files.md shows the layout.")
    builder, folder = prepare(config, source, reading)
    index = builder.info.metadata
    names = in_spelling(names_of(source.classes), spelling)
    train, val = (_open_split(builder, folder, split, names) for split in SPLITS)
    for warning in index["warnings"] + shift_warnings(source.classes, np.vstack([train.holds, val.holds])):
        log.warning(warning)

    if config.holdout:
        held = np.array([name in source.held_out if source.held_out else is_held_out(name) for name in train.ids])
        val = train.take(held)
        train = train.take(~held)
    counted = sorted(names, key=lambda name: -index["train"]["pixels"][names.index(name)])
    classes = tuple(item._replace(name=name) for item, name in zip(source.classes, names, strict=True))
    by_frequency = respell(paper_frequency_order(config) or counted, names)
    return Dataset(config.dataset, classes, by_frequency, train, val, index["digest"], config)


def _open_split(builder: Any, folder: CacheFolder, split: str, names: tuple[str, ...]) -> Split:
    index = builder.info.metadata[split]
    areas = np.zeros((len(index["ids"]), len(names)), np.int32)
    for row, values, counts in zip(areas, index["classes"], index["areas"], strict=True):
        row[values] = counts
    holds = areas > 0
    sizes = np.reshape(index["sizes"], (-1, 2))
    raw = tfds.decode.DeserializeMethod.RAW_BYTES
    records = builder.as_data_source(split, deserialize_method=raw) if len(holds) else ()
    return Split(names, np.array(index["ids"], object), holds, np.arange(len(holds)), records, folder, areas, sizes)
