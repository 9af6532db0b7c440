"""The TFDS builder that decodes and checks a source once, and records each image's classes."""

import contextlib
import hashlib
import io
import logging
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds

from kd_incremental.classes import VOID, Color
from kd_incremental.data.images import encode_png
from kd_incremental.data.masks import PALETTE_ADVICE
from kd_incremental.data.source import Reading, Sample, Source
from kd_incremental.errors import InputError, listing
from kd_incremental.files import short_digest, stamp

log = logging.getLogger(__name__)

SPLITS = ("train", "val")


class KdSegmentation(tfds.core.GeneratorBasedBuilder):
    """Any `Source` as TFDS records, in the source's order.

    The metadata indexes them: for each split the ids and each image's classes; the pixels of each
    class in training; a digest of the content; and warnings to repeat at every use.
    """

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, *, source: Source, reading: Reading, **kwargs: Any) -> None:
        self._source, self._reading = source, reading
        self._problems: list[str] = []
        self._guessed: list[str] = []
        self._value_sets: set[frozenset[int]] = set()
        self._painted: dict[Color, tuple[int, str]] = {}
        self._digest = hashlib.sha256()
        super().__init__(file_format="array_record", **kwargs)

    def _info(self) -> tfds.core.DatasetInfo:
        encoded = tfds.features.Tensor(shape=(), dtype=np.str_)
        return tfds.core.DatasetInfo(
            builder=self,
            features=tfds.features.FeaturesDict({"image": encoded, "mask": encoded}),
            metadata=tfds.core.MetadataDict(),
            disable_shuffling=True,
        )

    def _split_generators(self, dl_manager: Any) -> dict[str, Any]:
        return {split: self._generate_examples(split) for split in SPLITS}

    def _generate_examples(self, split: str) -> Iterator[tuple[int, dict[str, bytes]]]:
        samples: Sequence[Sample] = getattr(self._source, split)
        index: dict[str, list[Any]] = {"ids": [], "classes": []}
        self.info.metadata[split] = index
        pixels = np.zeros(256, np.int64)
        for number, sample in enumerate(samples):
            try:
                decoded = sample.decode(self._reading)
            except InputError as error:
                self._problems += str(error).splitlines()
                continue
            self._check_palette(sample.id, decoded.palette)
            counts = np.bincount(decoded.mask.ravel(), minlength=256)
            pixels += counts
            index["ids"].append(sample.id)
            index["classes"].append(np.flatnonzero(counts[:VOID]).tolist())
            self._value_sets.add(frozenset(np.flatnonzero(counts).tolist()))
            self._guessed += [sample.id] * decoded.orientation_guessed
            for part in (f"{split}/{sample.id}".encode(errors="replace"), decoded.image, decoded.mask.tobytes()):
                self._digest.update(part)
            yield number, {"image": decoded.image, "mask": encode_png(decoded.mask)}
        index["pixels"] = pixels[:VOID].tolist()
        if split == SPLITS[-1]:
            self._finish()
        elif not index["ids"]:  # TFDS would stop at an empty split, before the next one's problems are known.
            list(self._generate_examples(SPLITS[-1]))

    def _finish(self) -> None:
        if self._problems:
            raise InputError(
                f"The data has {len(self._problems)} problems; nothing was changed:{listing(self._problems)}"
            )
        self._check_255()
        self.info.metadata["digest"] = self._digest.hexdigest()[:16]
        self.info.metadata["warnings"] = [
            f"{len(self._guessed)} images (such as {self._guessed[0]}) have an EXIF rotation that their masks fit "
            "either way. The masks are taken to match the images as a viewer shows them: confirm that with "
            "--mask_orientation=upright, or pass --mask_orientation=stored."
            for _ in self._guessed[:1]
        ]

    def _check_palette(self, name: str, palette: Sequence[tuple[Color, int]]) -> None:
        """An image editor may give each file a palette of its own, and then the indices mean nothing."""
        for color, value in palette if self._reading.encoding == "auto" else ():
            first, where = self._painted.setdefault(color, (value, name)) if value != VOID else (value, name)
            if first != value:
                self._problems.append(
                    f"{name}: colour {color} is class {value}, but {first} in {where}; {PALETTE_ADVICE}"
                )

    def _check_255(self) -> None:
        """255 is void, unless the masks look black and white."""
        black_and_white = any(VOID in values and values <= {0, VOID} for values in self._value_sets)
        if len(self._source.classes) == 2:
            shown_as_void = any({1, VOID} <= values for values in self._value_sets)
        else:
            shown_as_void = any(values - {0, VOID} for values in self._value_sets)
        if self._reading.encoding == "auto" and black_and_white and not shown_as_void:
            raise InputError(
                "Masks hold only the values 0 and 255, so 255 may be class 1 or void. "
                "Pass --mask_encoding=binary for class 1, or --mask_encoding=index for void."
            )


def prepare(name: str, source: Source, reading: Reading, cache: Path) -> KdSegmentation:
    """The prepared builder. Its folder is named after the files' stamps, so any change prepares anew."""
    samples = [[(sample.id, [*map(stamp, sample.files)]) for sample in split] for split in (source.train, source.val)]
    folder = cache / f"{name}-{short_digest([source.version, repr(reading), samples])}"
    with _preparing(folder):
        builder = KdSegmentation(source=source, reading=reading, data_dir=folder)
        if not builder.is_prepared():
            log.info("Checking and caching %d images in %s", len(source.train) + len(source.val), folder)
            builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
    return builder


def prepare_cityscapes(archives: Sequence[Path], cache: Path) -> list[tuple[list[str], Any]]:
    """The ids and the still encoded records of TFDS's Cityscapes, for training and for validation."""
    from tensorflow_datasets.datasets.cityscapes import cityscapes_dataset_builder

    folder = cache / f"cityscapes-tfds-{short_digest([*map(stamp, archives)])}"
    with _preparing(folder):
        builder = cityscapes_dataset_builder.Builder(data_dir=folder, file_format="array_record")
        config = tfds.download.DownloadConfig(manual_dir=archives[0].parent, try_download_gcs=False)
        try:
            builder.download_and_prepare(download_config=config)
        except (tfds.download.ExtractError, tf.errors.OpError, OSError, RuntimeError, AssertionError) as error:
            raise InputError(f"TFDS cannot read the archives in {archives[0].parent}: {error}") from error
        shutil.rmtree(folder / "downloads", ignore_errors=True)
        decoders = {key: tfds.decode.SkipDecoding() for key in ("image_left", "segmentation_label")}
        sources = [builder.as_data_source(split, decoders=decoders) for split in ("train", "validation")]
        return [([tf.compat.as_str(record["image_id"]) for record in records], records) for records in sources]


@contextlib.contextmanager
def _preparing(folder: Path) -> Iterator[None]:
    """One process at a time, with TFDS's chatter kept off standard output."""
    folder.mkdir(parents=True, exist_ok=True)
    tfds.disable_progress_bar()
    with filelock.FileLock(folder / "lock"), contextlib.redirect_stdout(io.StringIO()):
        yield
