"""The TFDS builder that decodes and checks a source once, and records each image's classes."""

import functools
import hashlib
import logging
import shutil
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import short_digest, stamp
from kd_incremental.core.tiles import shrunk, working_shape
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.cache_folders import CacheFolder
from kd_incremental.data.io.images import Embedded, encode_png, read_image
from kd_incremental.data.pipeline.tfds_setup import LocalDatasetInfo, preparing
from kd_incremental.data.samples import Decoded, Reading, Sample, Source
from kd_incremental.data.survey import Survey

log = logging.getLogger(__name__)

SPLITS = ("train", "val")
_MOST_THREADS = 16  # Each holds a decoded image.


class KdSegmentation(tfds.core.GeneratorBasedBuilder):
    """Any `Source` as TFDS records, in the source's order.

    The metadata indexes them: for each split the ids, and each image's size, classes and their areas; the pixels
    of each class in training; a digest of the content; and warnings to repeat at every use.
    """

    VERSION = tfds.core.Version("1.3.0")
    """Raise it when a rule for reading files changes, to refresh the caches."""

    def __init__(self, *, source: Source, reading: Reading, **kwargs: Any) -> None:
        self._source = source
        self._reading = reading
        self._survey = Survey(reading)
        self._digest = hashlib.sha256()
        super().__init__(file_format="array_record", **kwargs)

    def _info(self) -> tfds.core.DatasetInfo:
        encoded = tfds.features.Tensor(shape=(), dtype=np.str_)
        return LocalDatasetInfo(
            builder=self,
            features=tfds.features.FeaturesDict({"image": encoded, "mask": encoded}),
            metadata=tfds.core.MetadataDict(),
            disable_shuffling=True,
        )

    def _split_generators(self, dl_manager: Any) -> dict[str, Any]:
        for split in SPLITS:
            self.info.metadata[split] = {"ids": [], "classes": [], "pixels": [0] * VOID, "areas": [], "sizes": []}
        return {split: self._generate_examples(split) for split in SPLITS if getattr(self._source, split)}

    def _generate_examples(self, split: str) -> Iterator[tuple[int, dict[str, bytes]]]:
        index = self.info.metadata[split]
        pixels = np.zeros(256, np.int64)
        samples = getattr(self._source, split)
        # TFDS deals records into buckets by their key's share of 2 ** 128, and sorts one bucket at a time in memory.
        spacing = 2**128 // max(len(samples), 1)
        checked = self._survey.checked(samples, functools.partial(self._read, split), _MOST_THREADS)
        with Bar(f"Checking {split}", len(samples), "images") as bar:
            for number, (sample, decoded, (counts, mask)) in enumerate(bar.over(checked)):
                pixels += counts
                index["ids"].append(sample.id)
                index["classes"].append(np.flatnonzero(counts[:VOID]).tolist())
                index["areas"].append(counts[index["classes"][-1]].tolist())
                index["sizes"].append(decoded.mask.shape)
                for part in (f"{split}/{sample.id}".encode(errors="replace"), decoded.image, decoded.mask.tobytes()):
                    self._digest.update(part)
                yield number * spacing, {"image": decoded.image, "mask": mask}
        index["pixels"] = pixels[:VOID].tolist()
        if split == SPLITS[-1] or not self._source.val:
            self.info.metadata.update(warnings=self._survey.verdict(), digest=self._digest.hexdigest()[:16])
        elif not index["ids"]:  # TFDS would stop at an empty split, before the next one's problems are known.
            list(self._generate_examples(SPLITS[-1]))

    def _read(self, split: str, sample: Sample) -> tuple[Decoded, tuple[np.ndarray, bytes]]:
        """Returns a sample as it is cached, with its mask's pixels of each value and that mask as a PNG."""
        decoded = _decode(sample, self._reading)
        # Validation images stay whole: they are scored at their own size.
        if split == "train" and working_shape(decoded.mask.shape, self._reading.working_size) != decoded.mask.shape:
            pixels = read_image(Embedded(sample.id, decoded.image)).pixels
            image, mask = shrunk(pixels, decoded.mask, self._reading.working_size)
            decoded = decoded._replace(image=encode_png(image), mask=mask)
        return decoded, (np.bincount(decoded.mask.ravel(), minlength=256), encode_png(decoded.mask))


def _decode(sample: Sample, reading: Reading) -> Decoded:
    decoded = sample.decode(reading)
    if decoded.image.startswith(b"\xff\xd8"):  # Training reads a JPEG with TensorFlow, which forgives less than Pillow.
        try:
            tf.io.decode_jpeg(decoded.image, channels=3, ratio=8)
        except tf.errors.InvalidArgumentError as error:
            name = sample.files[0] if sample.files else sample.id
            raise InputError(f"{name}: is a damaged or incomplete JPEG; restore it, or save it again") from error
    return decoded


def prepare(config: DataConfig, source: Source, reading: Reading) -> tuple[KdSegmentation, CacheFolder]:
    """The prepared builder. Its folder is named after the files' stamps, so any change prepares anew."""
    stamped = functools.cache(stamp)
    # Besides its files, a sample may have fields of its own that decide its mask.
    samples = [
        [
            (s.id, [*map(stamped, s.files)], [getattr(s, key, None) for key in ("names", "boxes", "context")])
            for s in split
        ]
        for split in (source.train, source.val)
    ]
    digest = short_digest([KdSegmentation.VERSION, source.version, repr(reading), samples])
    folder = CacheFolder(config.cache / f"{config.dataset}-{digest}")
    data = folder.path / KdSegmentation.name
    with preparing(folder.path):
        whole = folder.is_whole(data)
        if not whole and data.exists():
            shutil.rmtree(data)
        builder = KdSegmentation(source=source, reading=reading, data_dir=folder.path)
        if not whole:
            log.info("Checking and caching %d images in %s", len(source.train) + len(source.val), folder.path)
            builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
            folder.seal(data)
        folder.note_use(config.data_dir)
    return builder, folder
