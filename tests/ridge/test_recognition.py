"""Which photos count as learned before. A doubtful match never does."""

import io

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from kd_incremental.ridge import duplicates, image_records
from kd_incremental.ridge.duplicates import NEW
from kd_incremental.ridge.image_records import RECORD, ImageRecords
from kd_incremental.ridge.sketches import Fingerprint


def photo(seed, shape=(300, 400)):
    noise = np.random.default_rng(seed).normal(size=(3, *shape, 3))
    scales = sum(scipy.ndimage.gaussian_filter(n, (s, s, 1)) * s for n, s in zip(noise, (1, 5, 25), strict=True))
    return np.clip(128 + 150 * scales, 0, 255).astype(np.uint8)


def saved_again(image, quality=80, size=None):
    file, picture = io.BytesIO(), Image.fromarray(image)
    picture.resize(size or picture.size, Image.Resampling.BILINEAR).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def with_noise(image, seed):
    return np.clip(image + np.random.default_rng(seed).normal(0, 2, image.shape), 0, 255).round().astype(np.uint8)


def described(images, names=None, masks=None):
    """Returns the images' fingerprints, and a function that gives their labels. Those are empty by default."""
    masks = masks or [np.zeros(image.shape[:2], np.uint8) for image in images]
    return [*map(Fingerprint.of, images, names or [""] * len(images))], masks.__getitem__


def records_of(*given, **options):
    photos, labels_of = described(*given, **options)
    entries = []
    for number, each in enumerate(photos):
        row = np.zeros((), RECORD)
        row["sketch"], row["name"], row["latest_digest"] = each.sketch(), each.name(), each.digest
        entries.append((None, row, image_records.set_labels(row, labels_of(number), copies=1)))
    return ImageRecords.empty().updated(entries)


def places(images, known, policy="auto", **options):
    return duplicates.match(*described(images, **options), known, policy).places.tolist()


PHOTOS = [photo(seed) for seed in range(3)]
KNOWN = records_of(PHOTOS)
FRAMES = [with_noise(PHOTOS[0], seed) for seed in range(6)]


@pytest.mark.parametrize(("quality", "size"), [(95, None), (50, None), (80, (200, 150)), (80, (640, 640))])
def test_a_photo_is_recognised_after_it_was_saved_again(quality, size):
    assert places([saved_again(each, quality, size) for each in PHOTOS[::-1]], KNOWN) == [2, 1, 0]


def test_so_it_is_with_other_labels():
    masks = [(each[..., 0] > 150).astype(np.uint8) for each in PHOTOS]
    assert places([*map(saved_again, PHOTOS)], KNOWN, masks=masks) == [0, 1, 2]


@given(st.integers(0, 284), st.integers(0, 384), st.booleans())
def test_a_frame_that_differs_in_a_small_region_is_another_photo(top, left, compressed):
    frame = PHOTOS[0].copy()
    frame[top : top + 16, left : left + 16] = 230 if frame[top : top + 16, left : left + 16].mean() < 128 else 25
    assert places([saved_again(frame) if compressed else frame], KNOWN) == [NEW]


@pytest.mark.parametrize("spot_is_new", [True, False])
def test_a_faint_labelled_spot_that_comes_or_goes_makes_another_photo(spot_is_new):
    mask = np.zeros((300, 400), np.uint8)
    mask[100:112, 200:212] = 1
    spotted = [np.uint8(np.clip(FRAMES[1] - 5 * mask[..., None].astype(int), 0, 255))], [mask]
    clean = [FRAMES[0]], None
    (old, old_masks), (new, new_masks) = (clean, spotted) if spot_is_new else (spotted, clean)
    assert places(new, records_of(old, masks=old_masks), masks=new_masks) == [NEW]
    assert places(new, records_of(old)) == [0]  # Only the label tells the spot from compression.


def test_frames_of_one_scene_are_kept_apart_unless_the_user_or_their_names_say_otherwise():
    known = records_of(FRAMES[:3], names=["a.png", "b.png", "c.png"])
    found = duplicates.match(*described(FRAMES[3:]), known)
    assert (found.places.tolist(), found.doubtful) == ([NEW] * 3, [0, 1, 2])
    assert places(FRAMES[3:], known, names=["a.png", "b.png", "c.png"]) == [NEW] * 3  # A camera may count from 0 again.
    assert duplicates.match(*described(FRAMES[3:]), known, "different").doubtful == []
    assert sorted(places(FRAMES[3:], known, "same")) == [0, 1, 2]
    exported = [saved_again(FRAMES[k], size=(320, 320)) for k in (2, 0)]
    assert places(exported, known, names=["c_png.rf.9f2c.jpg", "a_png.rf.77ab.jpg"]) == [2, 0]


def test_within_a_round_a_near_copy_needs_a_related_name():
    images = [PHOTOS[0], PHOTOS[1], saved_again(PHOTOS[0]), PHOTOS[1], saved_again(PHOTOS[1])]
    masks = [np.full((300, 400), number == 4, np.uint8) for number in range(5)]
    given = described(images, ["a.jpg", "b.jpg", "a_jpg.rf.1.jpg", "c.jpg", "d.jpg"], masks)
    assert duplicates.copies_within(*given) == ({2: 0, 3: 1}, [4])
    assert duplicates.copies_within(*given, "same") == ({2: 0, 3: 1, 4: 1}, [])
    assert duplicates.copies_within(*given, "different") == ({3: 1}, [])


def test_a_known_photo_is_given_to_one_image_and_an_exact_copy_comes_first():
    assert places([saved_again(PHOTOS[1]), PHOTOS[1], PHOTOS[1]], KNOWN) == [NEW, 1, NEW]


def test_flat_images_that_differ_by_the_modulus_are_apart():
    assert places([np.full((64, 64, 3), 132, np.uint8)], records_of([np.full((64, 64, 3), 100, np.uint8)])) == [NEW]


def test_labels_are_stored_without_loss_and_a_sketch_is_no_thumbnail():
    labels = np.random.default_rng(0).integers(0, 20, (900, 700))
    np.testing.assert_array_equal(image_records.unpack(image_records.pack(labels), labels.shape), labels)
    thumbnail = np.asarray(Image.fromarray(PHOTOS[0]).convert("L").resize((40, 40), Image.Resampling.BILINEAR))
    assert abs(np.corrcoef(thumbnail.ravel(), KNOWN.rows["sketch"]["places"][0, :1600])[0, 1]) < 0.15
