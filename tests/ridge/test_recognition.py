import io

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from kd_incremental.ridge import image_records
from kd_incremental.ridge.duplicates import NEW, SKETCH, recognise


def photo(seed, shape=(300, 400)):
    noise = np.random.default_rng(seed).normal(size=(3, *shape, 3))
    scales = sum(scipy.ndimage.gaussian_filter(n, (s, s, 1)) * s for n, s in zip(noise, (1, 5, 25), strict=True))
    return np.clip(128 + 150 * scales, 0, 255).astype(np.uint8)


def saved_again(image, quality=80, size=None):
    file, picture = io.BytesIO(), Image.fromarray(image)
    picture.resize(size or picture.size, Image.Resampling.BILINEAR).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


PHOTOS = [photo(seed) for seed in range(3)]
KNOWN = recognise(PHOTOS, np.zeros(0, SKETCH))[0]


@pytest.mark.parametrize(("quality", "size"), [(95, None), (50, None), (80, (200, 150)), (80, (640, 640))])
def test_a_photo_is_recognised_after_it_was_saved_again(quality, size):
    assert recognise([saved_again(each, quality, size) for each in PHOTOS[::-1]], KNOWN)[1].tolist() == [2, 1, 0]


@given(st.integers(0, 284), st.integers(0, 384), st.booleans())
def test_a_frame_that_differs_in_a_small_region_is_another_photo(top, left, compressed):
    frame = PHOTOS[0].copy()
    frame[top : top + 16, left : left + 16] = 230 if frame[top : top + 16, left : left + 16].mean() < 128 else 25
    assert recognise([saved_again(frame) if compressed else frame], KNOWN)[1] == NEW


def test_a_known_photo_is_given_to_one_image_and_an_exact_copy_comes_first():
    assert recognise([saved_again(PHOTOS[1]), PHOTOS[1], PHOTOS[1]], KNOWN)[1].tolist() == [NEW, 1, NEW]


def test_flat_images_that_differ_by_the_modulus_are_apart():
    known = recognise([np.full((64, 64, 3), 100, np.uint8)], KNOWN[:0])[0]
    assert recognise([np.full((64, 64, 3), 132, np.uint8)], known)[1] == NEW


def test_an_image_takes_ten_kilobytes_at_most_and_its_sketch_is_no_thumbnail():
    labels = np.random.default_rng(0).integers(0, 20, (900, 700))
    data = image_records.pack(labels)
    assert len(data) + image_records.RECORD.itemsize <= 10_000
    assert image_records.pack(image_records.unpack(data, labels.shape)) == data
    thumbnail = np.asarray(Image.fromarray(PHOTOS[0]).convert("L").resize((40, 40), Image.Resampling.BILINEAR))
    assert abs(np.corrcoef(thumbnail.ravel(), KNOWN["places"][0, :1600])[0, 1]) < 0.15
