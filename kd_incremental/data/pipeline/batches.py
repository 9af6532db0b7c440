"""tf.data pipelines: augmented batches for training, and whole images for evaluation."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from kd_incremental.core.classes import VOID
from kd_incremental.data.pipeline.dataset import Split
from kd_incremental.data.pipeline.resized_crops import random_box, resized_crop

Example = tuple[tf.Tensor, tf.Tensor]

# The order of the images and their augmentation each have their own stream of random numbers.
_SHUFFLE_STREAM = 0
_AUGMENT_STREAM = 1
_AUGMENT_DRAWS = 4  # For `augment`: scale, mirror, top, left.
_OBJECT_CROP_DRAWS = 3  # For object crops: whether to make one, on which class, and on which of its pixels.
_BOX_VALUES = 5  # For `resized_crop`: top, left, height, width, mirror.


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
    """Returns the augmented batch of each of `updates`.

    Images come from an endless sequence of shuffled epochs. Everything random about one follows from `seed` and its
    position in that sequence, so a resumed run gets the same batches.

    Args:
        split: The training images.
        table: int32 [256], the label for each mask value.
        updates: The numbers of the updates, counted from the start of the step.
        batch_size: The images of one update, over all workers and replicas.
        crop_size: The side of the square crops.
        fill: The RGB colour that pads an image smaller than the crop.
        seed: The run's seed and the step's number.
        mirror: Whether half the images are mirrored.
        recipe: `paper` augments with `augment`. `later` uses `resized_crop`, as later methods do, and ignores `fill`
            and `object_crops`.
        object_crops: The share of crops that are moved onto an object.
        background: Whether label 0 is the background, and so no object.
        context: In distributed training, says which part of each batch this worker computes.

    Returns:
        Pairs of float32 images [batch, crop, crop, 3], from 0 to 255, and int32 labels [batch, crop, crop]. With a
        `context`, each pair is one replica's part of a batch.
    """
    context = context or tf.distribute.InputContext()
    worker_batch_size = batch_size // context.num_input_pipelines
    worker_offset = worker_batch_size * context.input_pipeline_id

    images_per_epoch = len(split)
    if recipe == "later" and len(split) >= batch_size:  # Later work drops each epoch's incomplete batch.
        images_per_epoch -= len(split) % batch_size
    shapes = split.shapes()

    @functools.lru_cache(maxsize=4)
    def shuffled(epoch: int) -> np.ndarray:
        return np.random.default_rng([*seed, _SHUFFLE_STREAM, epoch]).permutation(len(split))

    def fetch(position: int) -> tuple[bytes, np.ndarray]:
        """Returns the record at a position of the endless sequence, and the random numbers that augment it."""
        epoch, position_in_epoch = divmod(int(position), images_per_epoch)
        image_number = shuffled(epoch)[position_in_epoch]
        rng = np.random.default_rng([*seed, _AUGMENT_STREAM, position])
        if recipe == "later":
            height, width = shapes[image_number]
            box = random_box(height, width, rng)
            mirrored = mirror and rng.random() < 0.5
            return split.record(image_number), np.array([*box, mirrored], float)
        draws = rng.random(_AUGMENT_DRAWS + _OBJECT_CROP_DRAWS)
        if not mirror:
            draws[1] = 1  # Only a draw below 0.5 mirrors.
        return split.record(image_number), draws

    def augment_as_paper(image: tf.Tensor, mask: tf.Tensor, all_draws: tf.Tensor) -> Example:
        all_draws = tf.ensure_shape(all_draws, [_AUGMENT_DRAWS + _OBJECT_CROP_DRAWS])
        draws, object_draws = tf.split(all_draws, [_AUGMENT_DRAWS, _OBJECT_CROP_DRAWS])
        if object_crops:
            labels = _relabel(mask[..., 0], table)
            objects = tf.where((labels == 0) & background, VOID, labels)
            on_object = _move_crop_onto_object(objects, draws, object_draws[1], object_draws[2], crop_size)
            draws = tf.where(object_draws[0] < object_crops, on_object, draws)
        return augment(image, mask, draws, crop_size, fill)

    def load(number: tf.Tensor) -> Example:
        """Returns the augmented image and the labels of this worker's example with this number."""
        update = number // worker_batch_size
        position = update * batch_size + worker_offset + number % worker_batch_size
        record, draws = tf.numpy_function(fetch, [position], [tf.string, tf.float64])
        image, mask = _decode(record)
        if recipe == "later":
            box = tf.cast(tf.ensure_shape(draws, [_BOX_VALUES]), tf.int32)
            image, mask = resized_crop(image, mask, box, crop_size)
        else:
            image, mask = augment_as_paper(image, mask, draws)
        return image, _relabel(mask, table)

    numbers = tf.data.Dataset.range(updates.start * worker_batch_size, updates.stop * worker_batch_size)
    examples = _map_in_parallel(numbers, load)
    return examples.batch(context.get_per_replica_batch_size(batch_size), drop_remainder=True).prefetch(2)


def whole_images(split: Split, table: np.ndarray) -> tf.data.Dataset:
    """Returns the split's images with their labels, in order, unbatched and not augmented.

    Args:
        split: The images.
        table: int32 [256], the label for each mask value.

    Returns:
        Pairs of a uint8 image [height, width, 3] and int32 labels [height, width].
    """

    def load(number: tf.Tensor) -> Example:
        image, mask = _decode(tf.numpy_function(split.record, [number], tf.string))
        return image, _relabel(mask[..., 0], table)

    return _map_in_parallel(tf.data.Dataset.range(len(split)), load)


def augment(image: tf.Tensor, mask: tf.Tensor, draws: tf.Tensor, crop_size: int, fill: Sequence[float]) -> Example:
    """Augments in the order of the paper's code: scale by 0.5 to 1.5, mirror, pad at the bottom and right, crop.

    Args:
        image: uint8 [height, width, 3].
        mask: uint8 [height, width, 1].
        draws: float64 [4], random numbers in [0, 1) for the scale, the mirroring, and the crop's top and left.
        crop_size: The side of the square crop.
        fill: The RGB colour that pads the image. The mask is padded with void.

    Returns:
        A float32 image [crop, crop, 3] and a uint8 mask [crop, crop].
    """
    scaled_size = tf.cast(tf.cast(tf.shape(image)[:2], tf.float64) * _scale(draws), tf.int32)
    scaled_size = tf.maximum(scaled_size, 1)
    image = tf.raw_ops.ResizeBilinear(images=image[None], size=scaled_size)[0]
    mask = tf.raw_ops.ResizeNearestNeighbor(images=mask[None], size=scaled_size)[0]

    window_size = tf.minimum(scaled_size, crop_size)
    height, width = tf.unstack(window_size, 2)
    possible_corners = tf.cast(scaled_size - window_size + 1, tf.float64)
    top, left = tf.unstack(tf.cast(draws[2:] * possible_corners, tf.int32))
    # Cutting the window at the mirrored place and then mirroring it gives the same pixels for less work.
    mirrored = _is_mirrored(draws)
    left = tf.where(mirrored, scaled_size[1] - width - left, left)
    reversed_axes = tf.boolean_mask([1], [mirrored])

    def cut_window(pixels: tf.Tensor) -> tf.Tensor:
        return tf.reverse(tf.slice(pixels, [top, left, 0], [height, width, -1]), reversed_axes)

    margins = [[0, crop_size - height], [0, crop_size - width]]
    is_padding = tf.pad(tf.zeros([height, width, 1]), [*margins, [0, 0]], constant_values=1)
    image = tf.pad(cut_window(image), [*margins, [0, 0]]) + is_padding * fill
    mask = tf.pad(cut_window(mask)[..., 0], margins, constant_values=VOID)
    return tf.ensure_shape(image, [crop_size, crop_size, 3]), tf.ensure_shape(mask, [crop_size, crop_size])


def _scale(draws: tf.Tensor) -> tf.Tensor:
    """Returns the scale factor, from 0.5 to 1.5, that `augment`'s draws stand for."""
    return 0.5 + draws[0]


def _is_mirrored(draws: tf.Tensor) -> tf.Tensor:
    """Returns whether `augment`'s draws mirror the image."""
    return draws[1] < 0.5


def _move_crop_onto_object(
    objects: tf.Tensor, draws: tf.Tensor, class_draw: tf.Tensor, pixel_draw: tf.Tensor, crop_size: int
) -> tf.Tensor:
    """Returns `augment`'s draws, with the top and left changed so that the crop holds a random pixel of an object.

    Each class in the image is equally likely, however small it is. Without any object, the draws stay as they are.

    Args:
        objects: int32 [height, width], the labels, with void wherever there is no object.
        draws: The four draws of `augment`.
        class_draw: A random number in [0, 1) that picks the class.
        pixel_draw: Another that picks one of its pixels.
        crop_size: The side of the square crop.
    """
    void_and_classes = tf.unique(tf.concat([[VOID], tf.reshape(objects, [-1])], 0)).y
    classes = void_and_classes[1:]

    def pick(values: tf.Tensor, draw: tf.Tensor) -> tf.Tensor:
        count = tf.cast(tf.shape(values)[0], tf.float64)
        return values[tf.cast(draw * count, tf.int32)]

    def moved_draws() -> tf.Tensor:
        pixel = pick(tf.where(objects == pick(classes, class_draw)), pixel_draw)
        size = tf.cast(tf.shape(objects), tf.float64)
        # The pixel's centre, as shares of the height and the width, which scaling leaves as they are.
        centre = (tf.cast(pixel, tf.float64) + 0.5) / size
        centre = tf.where([False, _is_mirrored(draws)], 1 - centre, centre)
        scaled_size = tf.floor(size * _scale(draws))
        offset_in_crop = (0.1 + 0.8 * draws[2:]) * crop_size  # Anywhere but in the crop's outer tenths.
        last_corner = tf.maximum(scaled_size - crop_size, 0)
        corner = tf.clip_by_value(centre * scaled_size - offset_in_crop, 0, last_corner)
        return tf.concat([draws[:2], corner / (last_corner + 1)], 0)

    return tf.cond(tf.size(classes) > 0, moved_draws, lambda: draws)


def _relabel(mask: tf.Tensor, table: np.ndarray) -> tf.Tensor:
    """Returns the int32 label that `table` gives each value of `mask`."""
    return tf.gather(table, tf.cast(mask, tf.int32))


def _map_in_parallel(numbers: tf.data.Dataset, load: Callable[[tf.Tensor], Example]) -> tf.data.Dataset:
    """Returns `load` of each number, in order, computed on all cores."""
    # Closing an iterator waits for its tuning thread, which can oversleep by as long as the iterator has lived, up to
    # a minute. Without that thread, AUTOTUNE stands for a call on each core.
    options = tf.data.Options()
    options.autotune.enabled = False
    return numbers.map(load, num_parallel_calls=tf.data.AUTOTUNE, deterministic=True).with_options(options)


def _decode(record: tf.Tensor) -> Example:
    """Returns a cached record's uint8 image [height, width, 3] and uint8 mask [height, width, 1]."""
    encoded = tf.io.FixedLenFeature([], tf.string)
    parts = tf.io.parse_single_example(tf.ensure_shape(record, []), {"image": encoded, "mask": encoded})
    # This op reads PNG too. The accurate transform gives Pillow's pixels, which `predict` sees.
    image = tf.io.decode_jpeg(parts["image"], channels=3, dct_method="INTEGER_ACCURATE")
    return image, tf.io.decode_png(parts["mask"], channels=1)
