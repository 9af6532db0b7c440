"""tf.data pipelines: augmented batches for training, and whole images for evaluation."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.data.pipeline.dataset import Split
from kd_incremental.data.pipeline.resized_crops import random_box, resized_crop

Example = tuple[tf.Tensor, tf.Tensor]


def training_batches(
    split: Split,
    table: np.ndarray,
    *,
    updates: range,
    batch_size: int,
    crop_size: int,
    fill: Sequence[float],
    seed: tuple[int, int],
    mirror: bool = True,
    recipe: str = "paper",
    object_crops: float = 0.0,
    background: bool = True,
    context: tf.distribute.InputContext | None = None,
) -> tf.data.Dataset:
    """float32 images [batch, crop, crop, 3] and int32 labels [batch, crop, crop] for each of `updates`.

    Images come from an endless sequence of shuffled passes. Everything random about one follows from
    `seed` (the run's and the step's number) and its position in that sequence. So a resumed run gets
    the same batches, and with a `context` each worker computes only its own part of them.
    """
    context = context or tf.distribute.InputContext()
    share = batch_size // context.num_input_pipelines
    first = share * context.input_pipeline_id

    # Later work drops each epoch's incomplete batch.
    per_epoch = (recipe == "later" and len(split) // batch_size * batch_size) or len(split)
    shapes = split.shapes()

    @functools.lru_cache(maxsize=4)
    def shuffled(epoch: int) -> np.ndarray:
        return np.random.default_rng([*seed, 0, epoch]).permutation(len(split))

    def fetch(position: int) -> tuple[bytes, np.ndarray]:
        epoch, place = divmod(int(position), per_epoch)
        if recipe == "later":
            number = shuffled(epoch)[place]
            rng = np.random.default_rng([*seed, 1, position])
            return split.record(number), np.array(
                [*random_box(shapes[number, 0], shapes[number, 1], rng), mirror and rng.random() < 0.5], float
            )
        draws = np.random.default_rng([*seed, 1, position]).random(7)  # More draws leave the first ones as they were.
        draws[1] = draws[1] if mirror else 1
        return split.record(shuffled(epoch)[place]), draws

    def load(number: tf.Tensor) -> Example:
        position = number // share * batch_size + first + number % share
        record, draws = tf.numpy_function(fetch, [position], [tf.string, tf.float64])
        if recipe == "later":
            image, labels = resized_crop(*_decode(record), tf.cast(tf.ensure_shape(draws, [5]), tf.int32), crop_size)
            return image, tf.gather(table, tf.cast(labels, tf.int32))
        image, mask = _decode(record)
        draws, more = tf.split(tf.ensure_shape(draws, [7]), [4, 3])
        if object_crops:
            channels = tf.gather(table, tf.cast(mask[..., 0], tf.int32))
            objects = tf.where((channels == 0) & background, VOID, channels)
            draws = tf.where(more[0] < object_crops, _on_an_object(objects, draws, more[1:], crop_size), draws)
        image, labels = augment(image, mask, draws, crop_size, fill)
        return image, tf.gather(table, tf.cast(labels, tf.int32))

    numbers = tf.data.Dataset.range(updates.start * share, updates.stop * share)
    return _mapped(numbers, load).batch(context.get_per_replica_batch_size(batch_size), drop_remainder=True).prefetch(2)


def whole_images(split: Split, table: np.ndarray) -> tf.data.Dataset:
    """uint8 images [height, width, 3] and int32 labels [height, width], in the split's order."""

    def load(number: tf.Tensor) -> Example:
        image, mask = _decode(tf.numpy_function(split.record, [number], tf.string))
        return image, tf.gather(table, tf.cast(mask[..., 0], tf.int32))

    return _mapped(tf.data.Dataset.range(len(split)), load)


def augment(image: tf.Tensor, mask: tf.Tensor, draws: tf.Tensor, crop_size: int, fill: Sequence[float]) -> Example:
    """The original's order: scale by 0.5 to 1.5, mirror, pad at the bottom and right, crop.

    `mask` is [height, width, 1], and `draws` are four numbers in [0, 1): scale, mirror, top, left.
    """
    size = tf.maximum(tf.cast(tf.cast(tf.shape(image)[:2], tf.float64) * (0.5 + draws[0]), tf.int32), 1)
    image = tf.raw_ops.ResizeBilinear(images=image[None], size=size)[0]
    mask = tf.raw_ops.ResizeNearestNeighbor(images=mask[None], size=size)[0]
    kept = tf.minimum(size, crop_size)
    top, left = tf.unstack(tf.cast(draws[2:] * tf.cast(size - kept + 1, tf.float64), tf.int32))
    mirror = draws[1] < 0.5

    def window(x: tf.Tensor) -> tf.Tensor:
        # Mirroring the window at the mirrored place gives the same pixels for less work.
        x = tf.slice(x, [top, tf.where(mirror, size[1] - kept[1] - left, left), 0], [kept[0], kept[1], -1])
        return tf.reverse(x, tf.boolean_mask([1], [mirror]))

    margins = [[0, crop_size - kept[0]], [0, crop_size - kept[1]]]
    padding = tf.pad(tf.zeros([kept[0], kept[1], 1]), [*margins, [0, 0]], constant_values=1) * fill
    image = tf.pad(window(image), [*margins, [0, 0]]) + padding
    mask = tf.pad(window(mask)[..., 0], margins, constant_values=VOID)
    return tf.ensure_shape(image, [crop_size, crop_size, 3]), tf.ensure_shape(mask, [crop_size, crop_size])


def _on_an_object(objects: tf.Tensor, draws: tf.Tensor, picks: tf.Tensor, crop_size: int) -> tf.Tensor:
    """`augment`'s draws, with the crop moved onto a pixel of a class. Every class in `objects` is as likely."""
    present = tf.unique(tf.concat([[VOID], tf.reshape(objects, [-1])], 0)).y

    def pick(values: tf.Tensor, draw: tf.Tensor) -> tf.Tensor:
        return values[tf.cast(draw * tf.cast(tf.shape(values)[0], tf.float64), tf.int32)]

    def moved() -> tf.Tensor:
        shape = tf.cast(tf.shape(objects), tf.float64)
        place = (tf.cast(pick(tf.where(objects == pick(present[1:], picks[0])), picks[1]), tf.float64) + 0.5) / shape
        place = tf.where([False, draws[1] < 0.5], 1 - place, place)
        size = tf.floor(shape * (0.5 + draws[0]))
        room = tf.maximum(size - crop_size, 0)
        corner = tf.clip_by_value(place * size - (0.1 + 0.8 * draws[2:]) * crop_size, 0, room)
        return tf.concat([draws[:2], corner / (room + 1)], 0)

    return tf.cond(tf.size(present) > 1, moved, lambda: draws)


def _mapped(numbers: tf.data.Dataset, load: Callable[[tf.Tensor], Example]) -> tf.data.Dataset:
    # Closing an iterator waits for its tuning thread, which can oversleep by as long as the iterator has lived, up to
    # a minute. Without that thread, AUTOTUNE stands for a call on each core.
    options = tf.data.Options()
    options.autotune.enabled = False
    return numbers.map(load, num_parallel_calls=tf.data.AUTOTUNE, deterministic=True).with_options(options)


def _decode(record: tf.Tensor) -> Example:
    encoded = tf.io.FixedLenFeature([], tf.string)
    parts = tf.io.parse_single_example(tf.ensure_shape(record, []), {"image": encoded, "mask": encoded})
    # This op reads PNG too. The accurate transform gives Pillow's pixels, which `predict` sees.
    image = tf.io.decode_jpeg(parts["image"], channels=3, dct_method="INTEGER_ACCURATE")
    return image, tf.io.decode_png(parts["mask"], channels=1)
