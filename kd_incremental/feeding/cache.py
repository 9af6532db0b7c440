"""The TFDS builder that decodes and checks a source once, and records each image's classes."""

import functools
import hashlib
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import file_digest, short_digest, stamp, write_text
from kd_incremental.reading.download import preparing
from kd_incremental.reading.images import encode_png
from kd_incremental.reading.samples import Decoded, Reading, Sample, Source
from kd_incremental.reading.survey import Survey

log = logging.getLogger(__name__)

SPLITS = ("train", "val")


class KdSegmentation(tfds.core.GeneratorBasedBuilder):
    """Any `Source` as TFDS records, in the source's order.

    The metadata indexes them: for each split the ids and each image's classes; the pixels of each
    class in training; a digest of the content; and warnings to repeat at every use.
    """

    VERSION = tfds.core.Version("1.1.0")
    """Raise it when a rule for reading files changes, to refresh the caches."""

    def __init__(self, *, source: Source, reading: Reading, **kwargs: Any) -> None:
        self._source, self._reading = source, reading
        self._survey, self._digest = Survey(reading), hashlib.sha256()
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
        for split in SPLITS:
            self.info.metadata[split] = {"ids": [], "classes": [], "pixels": [0] * VOID}
        return {split: self._generate_examples(split) for split in SPLITS if getattr(self._source, split)}

    def _generate_examples(self, split: str) -> Iterator[tuple[int, dict[str, bytes]]]:
        index, pixels = self.info.metadata[split], np.zeros(256, np.int64)
        for number, sample in enumerate(getattr(self._source, split)):
            try:
                decoded = _decode(sample, self._reading)
            except InputError as error:
                self._survey.problems += str(error).splitlines()
                continue
            counts = np.bincount(decoded.mask.ravel(), minlength=256)
            self._survey.add(sample.id, decoded, counts)
            pixels += counts
            index["ids"].append(sample.id)
            index["classes"].append(np.flatnonzero(counts[:VOID]).tolist())
            for part in (f"{split}/{sample.id}".encode(errors="replace"), decoded.image, decoded.mask.tobytes()):
                self._digest.update(part)
            yield number, {"image": decoded.image, "mask": encode_png(decoded.mask)}
        index["pixels"] = pixels[:VOID].tolist()
        if split == SPLITS[-1]:
            self.info.metadata.update(warnings=self._survey.verdict(), digest=self._digest.hexdigest()[:16])
        elif not index["ids"]:  # TFDS would stop at an empty split, before the next one's problems are known.
            list(self._generate_examples(SPLITS[-1]))


def _decode(sample: Sample, reading: Reading) -> Decoded:
    decoded = sample.decode(reading)
    if decoded.image.startswith(b"\xff\xd8"):  # Training reads a JPEG with TensorFlow, which forgives less than Pillow.
        try:
            tf.io.decode_jpeg(decoded.image, channels=3, ratio=8)
        except tf.errors.InvalidArgumentError as error:
            name = sample.files[0] if sample.files else sample.id
            raise InputError(f"{name}: is a damaged or incomplete JPEG; restore it, or save it again") from error
    return decoded


def prepare(name: str, source: Source, reading: Reading, cache: Path) -> KdSegmentation:
    """The prepared builder. Its folder is named after the files' stamps, so any change prepares anew."""
    samples = [[(sample.id, [*map(stamp, sample.files)]) for sample in split] for split in (source.train, source.val)]
    folder = cache / f"{name}-{short_digest([KdSegmentation.VERSION, source.version, repr(reading), samples])}"
    data, seal = folder / KdSegmentation.name, folder / "seal"
    with preparing(folder):
        whole = seal.exists() and seal.read_bytes() == _fingerprint(data).encode()
        if not whole and data.exists():
            if seal.exists():
                log.warning("The cache %s is damaged, and is made again.", folder)
            shutil.rmtree(data)
        builder = KdSegmentation(source=source, reading=reading, data_dir=folder)
        if not whole:
            log.info("Checking and caching %d images in %s", len(source.train) + len(source.val), folder)
            builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
            write_text(seal, _fingerprint(data))
    return builder


def _fingerprint(folder: Path) -> str:
    files = [path for path in sorted(folder.rglob("[!.]*")) if path.is_file()]
    return short_digest([(path.name, _digest_of(path, stamp(path))) for path in files])


@functools.cache
def _digest_of(path: Path, stamped: object) -> str:
    """Reads a file again only if its stamp has changed: an experiment opens one cache for each of its runs."""
    return file_digest(path)
