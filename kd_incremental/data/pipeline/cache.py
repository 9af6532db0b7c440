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
_MAX_THREADS = 16  # Each holds a decoded image.
_JPEG_SIGNATURE = b"\xff\xd8"
# Besides its files, these attributes decide a sample's mask, where it has them.
_DECIDING_ATTRIBUTES = ("names", "boxes", "context", "slice")


class KdSegmentation(tfds.core.GeneratorBasedBuilder):
    """Writes any `Source` as TFDS records of an encoded `image` and `mask`, in the source's order.

    The metadata has a `digest` of the content, the `warnings` to repeat at every use, and an index of each split:
        ids: Each image's id.
        sizes: Each image's height and width.
        classes: The classes in each image.
        areas: The pixels of each of those classes in that image.
        pixels: The pixels of each class in the whole split.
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
        """Yields the key and the record of each readable sample, and fills in the metadata.

        After the last split, it raises InputError with the problems of all splits, if there were any.
        """
        index = self.info.metadata[split]
        split_pixels = np.zeros(256, np.int64)
        samples = getattr(self._source, split)
        # TFDS deals records into buckets by their key's share of 2 ** 128, and sorts one bucket at a time in memory.
        key_spacing = 2**128 // max(len(samples), 1)
        checked = self._survey.checked(samples, functools.partial(self._read, split), _MAX_THREADS)
        with Bar(f"Checking {split}", len(samples), "images") as bar:
            for number, (sample, decoded, (pixel_counts, mask_png)) in enumerate(bar.over(checked)):
                split_pixels += pixel_counts
                classes = np.flatnonzero(pixel_counts[:VOID]).tolist()
                index["ids"].append(sample.id)
                index["classes"].append(classes)
                index["areas"].append(pixel_counts[classes].tolist())
                index["sizes"].append(decoded.mask.shape)
                self._digest.update(f"{split}/{sample.id}".encode(errors="replace"))
                self._digest.update(decoded.image)
                self._digest.update(decoded.mask.tobytes())
                yield number * key_spacing, {"image": decoded.image, "mask": mask_png}
        index["pixels"] = split_pixels[:VOID].tolist()
        is_last_split = split == "val" or not self._source.val
        if is_last_split:
            self.info.metadata.update(warnings=self._survey.verdict(), digest=self._digest.hexdigest()[:16])
        elif not index["ids"]:  # TFDS would stop at an empty split, before the next one's problems are known.
            list(self._generate_examples("val"))

    def _read(self, split: str, sample: Sample) -> tuple[Decoded, tuple[np.ndarray, bytes]]:
        """Returns a sample as it is cached, with the pixel count of each mask value and the mask as a PNG."""
        decoded = _decode_checking_jpeg(sample, self._reading)
        working_size = self._reading.working_size
        # Validation images stay whole: they are scored at their own size.
        if split == "train" and working_shape(decoded.mask.shape, working_size) != decoded.mask.shape:
            pixels = read_image(Embedded(sample.id, decoded.image)).pixels
            image, mask = shrunk(pixels, decoded.mask, working_size)
            decoded = decoded._replace(image=encode_png(image), mask=mask)
        pixel_counts = np.bincount(decoded.mask.ravel(), minlength=256)
        return decoded, (pixel_counts, encode_png(decoded.mask))


def _decode_checking_jpeg(sample: Sample, reading: Reading) -> Decoded:
    """Returns the decoded sample. Raises InputError for a JPEG that Pillow forgives but training cannot read."""
    decoded = sample.decode(reading)
    if decoded.image.startswith(_JPEG_SIGNATURE):
        try:
            tf.io.decode_jpeg(decoded.image, channels=3, ratio=8)
        except tf.errors.InvalidArgumentError as error:
            name = sample.files[0] if sample.files else sample.id
            raise InputError(f"{name}: is a damaged or incomplete JPEG; restore it, or save it again") from error
    return decoded


def prepare(config: DataConfig, source: Source, reading: Reading) -> tuple[KdSegmentation, CacheFolder]:
    """Returns the builder and the folder of the source's cache, which is written first if it is missing or damaged."""
    folder = CacheFolder(config.cache / f"{config.dataset}-{_inputs_digest(source, reading)}")
    data = folder.path / KdSegmentation.name
    with preparing(folder.path):
        intact = folder.is_intact(data)
        if not intact and data.exists():
            shutil.rmtree(data)
        builder = KdSegmentation(source=source, reading=reading, data_dir=folder.path)
        if not intact:
            log.info("Checking and caching %d images in %s", len(source.train) + len(source.val), folder.path)
            builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
            folder.seal(data)
        folder.note_use(config.data_dir)
    return builder, folder


def _inputs_digest(source: Source, reading: Reading) -> str:
    """Returns a digest that changes with any file of the source, and with any rule for reading it."""
    cached_stamp = functools.cache(stamp)  # One file may hold the labels of every sample.

    def describe(sample: Sample) -> tuple[object, ...]:
        stamps = [cached_stamp(path) for path in sample.files]
        attributes = [getattr(sample, name, None) for name in _DECIDING_ATTRIBUTES]
        return sample.id, stamps, attributes

    train = [describe(sample) for sample in source.train]
    val = [describe(sample) for sample in source.val]
    return short_digest([KdSegmentation.VERSION, source.version, repr(reading), [train, val]])
