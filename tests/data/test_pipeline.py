import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from kd_incremental.data.config import DataConfig
from kd_incremental.data.pipeline.batches import augment, training_batches, whole_images
from kd_incremental.data.pipeline.dataset import open_dataset
from tests.helpers import write_folder, write_voc

TABLE = np.arange(256, dtype=np.int32)
FILL = (104.0, 116.0, 122.0)


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    folder = write_folder(tmp_path_factory.mktemp("data"), copies=1)
    return open_dataset(DataConfig(dataset="folder", data_dir=str(folder))).train


def batches(split, updates=range(6), seed=(0, 1), table=TABLE, **options):
    dataset = training_batches(
        split, table, updates=updates, batch_size=4, crop_size=49, fill=FILL, seed=seed, **options
    )
    return [np.stack(part) for part in zip(*dataset.as_numpy_iterator(), strict=True)]


@given(st.integers(1, 40), st.integers(1, 40), st.lists(st.floats(0, 0.999), min_size=4, max_size=4))
def test_augmentation_is_the_originals_sequence(height, width, draws):
    rng = np.random.default_rng(0)
    image, mask = rng.integers(0, 256, (height, width, 3), np.uint8), rng.integers(0, 21, (height, width, 1), np.uint8)
    size = [max(int(side * (0.5 + draws[0])), 1) for side in (height, width)]
    scaled = np.dstack([tf.compat.v1.image.resize(image, size), tf.compat.v1.image.resize(mask, size, "nearest")])
    canvas = np.tile([*FILL, 255], (max(size[0], 17), max(size[1], 17), 1))
    canvas[: size[0], : size[1]] = scaled[:, ::-1] if draws[1] < 0.5 else scaled
    top, left = (int(draw * (side - 16)) for draw, side in zip(draws[2:], canvas.shape, strict=False))
    ours = augment(tf.constant(image), tf.constant(mask), tf.constant(draws, tf.float64), 17, FILL)
    np.testing.assert_array_equal(np.dstack(ours), canvas[top : top + 17, left : left + 17])


def test_a_batch_depends_only_on_seed_step_and_update(split):
    images = batches(split)[0]
    np.testing.assert_array_equal(batches(split, range(4, 6))[0], images[4:])
    assert not any(np.array_equal(batches(split, seed=seed)[0], images) for seed in ((1, 1), (0, 2)))
    parts = [batches(split, context=tf.distribute.InputContext(2, worker, 2))[0] for worker in (0, 1)]
    np.testing.assert_array_equal(np.concatenate(parts, axis=1), images)


def test_fewer_images_than_a_batch_are_used_evenly_and_relabelled(split):
    labels = batches(split, table=np.where(TABLE == 255, 255, TABLE * 2))[1].reshape(8, 3, -1)
    assert np.sort(np.where(labels == 255, 0, labels).max(axis=-1)).tolist() == [[2, 4, 6]] * 8


def test_a_jpeg_has_the_pixels_that_predict_sees(tmp_path):
    voc = write_voc(tmp_path)
    image, _ = next(iter(whole_images(open_dataset(DataConfig(dataset="voc", data_dir=str(voc))).val, TABLE)))
    np.testing.assert_array_equal(image, Image.open(voc / "JPEGImages/val_01.jpg"))


def test_no_pipeline_starts_the_tuning_thread_that_delays_its_closing(split):
    training = training_batches(split, TABLE, updates=range(2), batch_size=4, crop_size=49, fill=FILL, seed=(0, 1))
    for dataset in (training, whole_images(split, TABLE)):
        assert dataset.options().autotune.enabled is False
