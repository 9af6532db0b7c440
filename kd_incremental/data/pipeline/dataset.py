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
from kd_incremental.core.files import short_digest
from kd_incremental.core.imaging import Imaging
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
    """A selection of cached images, such as the validation set or a step's D_k.

    `ids`, `holds` and `rows` cover the selected images. `records`, `areas` and `sizes` cover the whole cached split.
    """

    class_names: tuple[str, ...]
    """The class that each mask value stands for."""
    ids: np.ndarray
    holds: np.ndarray
    """bool [images, classes]: whether each image has pixels of each class."""
    rows: np.ndarray
    """Each image's index in `records`."""
    records: Any
    """The serialised examples, with random access."""
    folder: CacheFolder | None = None
    areas: np.ndarray | None = None
    """int [records, classes]: the pixels of each class."""
    sizes: np.ndarray | None = None
    """int [records, 2]: height and width."""

    def __len__(self) -> int:
        return len(self.ids)

    def shows(self, name: str) -> bool:
        """Returns whether any of the images has pixels of the class `name`."""
        return name in self.class_names and bool(self.holds[:, self.class_names.index(name)].any())

    def pixels(self) -> np.ndarray:
        """Returns int [images, classes]: how many pixels of each class each image has."""
        assert self.areas is not None
        return self.areas[self.rows]

    def shapes(self) -> np.ndarray:
        """Returns int [images, 2]: each image's height and width."""
        assert self.sizes is not None
        return self.sizes[self.rows]

    def take(self, chosen: np.ndarray) -> "Split":
        """Returns the images that `chosen` picks, which is an array of indices or bool [images]."""
        return dataclasses.replace(self, ids=self.ids[chosen], holds=self.holds[chosen], rows=self.rows[chosen])

    def select(self, rule: ImageRule) -> "Split":
        """Returns the images that pass a rule, by a tf.data filter on their recorded classes."""
        wanted = np.isin(self.class_names, rule.any_of or ())
        barred = np.isin(self.class_names, rule.none_of or ())

        def passes(number: tf.Tensor, holds: tf.Tensor) -> tf.Tensor:
            has_wanted = tf.reduce_any(holds & wanted) | (rule.any_of is None)
            has_barred = tf.reduce_any(holds & barred)
            return has_wanted & ~has_barred

        passed = tf.data.Dataset.from_tensor_slices((np.arange(len(self)), self.holds)).filter(passes)
        all_in_one_batch = passed.batch(len(self) + 1).as_numpy_iterator()  # A batch size may not be 0.
        numbers, _ = next(all_in_one_batch, ([], None))
        return self.take(np.array(numbers, np.int64))

    def record(self, number: int) -> bytes:
        """Returns the serialised example of the image at index `number`. Raises InputError if the cache is damaged."""
        try:
            return self.records[int(self.rows[number])]
        except (IndexError, RuntimeError) as error:  # A failed checksum, as array_record reports it.
            if self.folder is None:
                raise
            raise self.folder.mark_damaged() from error


@dataclass(frozen=True)
class Dataset:
    """A checked and cached data set, ready for training and scoring."""

    name: str
    classes: tuple[Class, ...]
    by_frequency: tuple[str, ...]
    """The class names, most frequent first: in the paper's order if it has one, or else by training pixels."""
    train: Split
    val: Split
    digest: str
    """Identifies the content, wherever the files are."""
    config: DataConfig
    imaging: Imaging
    """How its images became 8-bit RGB. The window may have been chosen from them."""


def open_dataset(
    config: DataConfig, spelling: Sequence[str] = (), *, scoring_only: bool = False, same_data: bool = False
) -> Dataset:
    """Finds the data set's files, checks and caches them on first use, and returns the cached data set.

    Args:
        config: Says which data to read, and how. With `holdout`, `val` is taken out of the training images.
        spelling: A model's class names. The data's classes take their spelling.
        scoring_only: Whether nothing will be trained, so that the data needs no training images.
        same_data: Whether that model was trained on a part of this data set, so that unnamed classes mean the same.

    Raises:
        InputError: The files are missing or have problems, or a split that is needed is empty.
    """
    for flag, value in (("eval_crop", config.eval_crop), ("eval_limit", config.eval_limit)):
        if value < 0:
            raise InputError(f"--{flag}={value} must be 0 or more.")
    source, reading = open_source(find_source(config), config)
    if not scoring_only and not same_data:
        source.check_unnamed(spelling)
    for split in _needed_splits(config.holdout, scoring_only):
        if not getattr(source, split):
            raise InputError(f"Found no {split} images under {config.data_dir}. docs/data-formats.md shows the layout.")
    builder, folder = prepare(config, source, reading)
    metadata = builder.info.metadata
    names = in_spelling(names_of(source.classes), spelling)
    train = _open_split(builder, folder, "train", names)
    val = _open_split(builder, folder, "val", names)
    for warning in metadata["warnings"] + shift_warnings(source.classes, np.vstack([train.holds, val.holds])):
        log.warning(warning)

    if config.holdout:
        train, val = _hold_out(train, source.held_out)
    if config.eval_limit:
        val = _sample(val, config.eval_limit)
    classes = tuple(item._replace(name=name) for item, name in zip(source.classes, names, strict=True))
    training_pixels = metadata["train"]["pixels"]
    by_pixels = sorted(names, key=lambda name: -training_pixels[names.index(name)])
    by_frequency = respell(paper_frequency_order(config) or by_pixels, names)
    return Dataset(config.dataset, classes, by_frequency, train, val, metadata["digest"], config, reading.imaging)


def _needed_splits(holdout: bool, scoring_only: bool) -> Sequence[str]:
    """Returns the source's splits that must not be empty."""
    if holdout:
        return ("train",)
    return ("val",) if scoring_only else SPLITS


def _hold_out(train: Split, listed_ids: frozenset[str]) -> tuple[Split, Split]:
    """Returns the images to train on, and those to score on: the listed ones, or without a list about a fifth."""
    if listed_ids:
        held = np.array([image_id in listed_ids for image_id in train.ids])
    else:
        held = np.array([is_held_out(image_id) for image_id in train.ids])
    return train.take(~held), train.take(held)


def _sample(split: Split, count: int) -> Split:
    """Returns at most `count` images, in their order. Their names alone decide which, so every run gets the same."""
    shuffled = np.argsort([short_digest(image_id) for image_id in split.ids])
    return split.take(np.sort(shuffled[:count]))


def _open_split(builder: Any, folder: CacheFolder, split: str, names: tuple[str, ...]) -> Split:
    """Returns all the images of a cached split, described by the index in the builder's metadata."""
    index = builder.info.metadata[split]
    count = len(index["ids"])
    areas = np.zeros((count, len(names)), np.int32)
    for row, classes, class_areas in zip(areas, index["classes"], index["areas"], strict=True):
        row[classes] = class_areas
    raw = tfds.decode.DeserializeMethod.RAW_BYTES
    return Split(
        class_names=names,
        ids=np.array(index["ids"], object),
        holds=areas > 0,
        rows=np.arange(count),
        records=builder.as_data_source(split, deserialize_method=raw) if count else (),
        folder=folder,
        areas=areas,
        sizes=np.reshape(index["sizes"], (-1, 2)),
    )
