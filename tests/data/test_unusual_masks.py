"""Masks whose values are easily misread, each with its right value."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from kd_incremental.core.classes import VOID, names_of
from kd_incremental.core.errors import InputError, grouped
from kd_incremental.data.io.matlab import read_matlab_mask
from kd_incremental.learner.labelled import BOTH, LEARN
from kd_incremental.learner.sources import open_labelled
from tests.data.exports import put
from tests.helpers import with_palette

PHOTO = np.random.default_rng(0).integers(0, 255, (40, 40, 3), np.uint8)
STRIP = np.repeat(np.arange(40) // 10 == 1, 40).reshape(40, 40)


def write(folder, masks, suffix="png", **options):
    for number, mask in enumerate(masks):
        put(folder / f"images/{number}.jpg", np.roll(PHOTO, number, 0))
        (folder / "masks").mkdir(exist_ok=True)
        path = folder / f"masks/{number}.{suffix}"
        if suffix == "tif":
            tifffile.imwrite(path, mask, **options)
        else:
            mask.save(path) if hasattr(mask, "save") else put(path, mask)
    return folder


def shares(folder, **flags):
    """Returns each class's percentage of the pixels, and void's."""
    data = open_labelled(folder, None, None, flags, learning=True)
    labels = np.array([item.labels for item in data.read([LEARN, BOTH])])
    named = dict(enumerate(names_of(data.classes))) | {VOID: "void"}
    return {name: round(100 * np.mean(labels == value), 2) for value, name in named.items() if (labels == value).any()}


def test_white_is_a_class_although_a_few_masks_hold_a_stray_value(tmp_path):
    masks = [np.uint8(255 * STRIP) for _ in range(5)]
    masks[0][:2, :2] = 3
    assert shares(write(tmp_path, masks)) == {"background": 74.95, "value 3": 0.05, "value 255": 25}


def test_where_white_stays_void_in_doubt_a_warning_says_so(tmp_path, caplog):
    masks = [np.uint8(255 * STRIP + (number > 1) * np.roll(STRIP, 20, 0)) for number in range(5)]
    assert shares(write(tmp_path, masks))["void"] == 25
    assert "255 is void, although 40% of the masks mark nothing else" in caplog.text


@pytest.mark.parametrize(
    ("mask", "options"),
    [
        (STRIP, {}),  # tifffile tags a bool array as "white is zero".
        (np.uint8(255 * STRIP), {"photometric": "miniswhite", "description": "ImageJ=1.54f", "software": False}),
        (~STRIP, {"photometric": "miniswhite", "software": "GIMP"}),
    ],
)
def test_a_tiff_that_is_shown_inverted_keeps_its_background(tmp_path, mask, options):
    write(tmp_path, [mask] * 2, "tif", metadata=None, **options)
    assert shares(tmp_path) == {"background": 75, "value 255": 25}


def test_so_does_a_stack_of_them_and_one_that_is_saved_as_channels_is_told_what_to_do(tmp_path):
    for kind in ("images", "masks"):
        (tmp_path / kind).mkdir()
    tifffile.imwrite(tmp_path / "images/a.tif", np.stack([np.roll(PHOTO[..., 0], k, 0) for k in range(5)]))
    tifffile.imwrite(tmp_path / "masks/a.tif", np.stack([STRIP] * 5))
    assert shares(tmp_path) == {"background": 75, "value 255": 25}
    for kind in ("images", "masks"):
        tifffile.imwrite(tmp_path / kind / "a.tif", np.uint8([np.roll(STRIP, k, 0) for k in range(5)]), imagej=True)
    with pytest.raises(InputError, match=r"has 5 8-bit channels.*If they are a stack's slices"):
        shares(tmp_path)


def numbered_squares(count):
    numbers = np.where(np.arange(400) < count, np.arange(400) + 1, 0).reshape(20, 20)
    return np.kron(numbers, np.ones((2, 2))).astype(np.uint16)


def test_one_flag_makes_numbered_objects_one_class_and_each_message_names_it(tmp_path, caplog):
    many = write(tmp_path / "many", [numbered_squares(300)] * 2, "tif")
    put(tmp_path / "two.txt", "background\ncell\n")
    put(tmp_path / "every.csv", "value,name\n0,background\n" + "".join(f"{k},cell\n" for k in range(1, 301)))
    assert shares(many, mask_encoding="instances") == {"background": 25, "object": 75}
    assert shares(many, mask_encoding="instances", class_list=str(tmp_path / "two.txt"))["cell"] == 75
    assert shares(many, class_list=str(tmp_path / "every.csv"))["cell"] == 75
    for flags in ({}, {"class_list": str(tmp_path / "two.txt"), "mask_encoding": "binary"}):
        with pytest.raises(InputError, match="--mask_encoding=instances"):
            shares(many, **flags)
    shares(write(tmp_path / "few", [numbered_squares(8)] * 2, "tif"))
    assert "each marks just one object" in caplog.text


@pytest.mark.parametrize(
    ("value", "dtype", "declared"),
    [(-9999, np.int32, True), (-1, np.int8, False), (65535, np.uint16, True), (np.nan, np.float32, False)],
)
def test_no_data_is_void(tmp_path, value, dtype, declared):
    mask = np.where(STRIP, value, np.roll(STRIP, 10, 0)).astype(dtype)
    write(tmp_path, [mask] * 2, "tif", extratags=[(42113, "s", 0, str(value), False)] * declared)
    expected = {"background": 50, "value 1": 25, "void": 25}
    assert shares(tmp_path) == shares(tmp_path, void=["-9999", "value -1"]) == expected
    put(tmp_path / "named.csv", "value,name\n-9999,void\n0,background\n1,value 1\n")
    assert shares(tmp_path, class_list=str(tmp_path / "named.csv")) == expected


@pytest.mark.parametrize("with_rgb", [True, False])
def test_palettes_in_an_order_of_their_own_are_read_by_colour(tmp_path, with_rgb):
    colours = np.array([(130, 40, 240), (110, 190, 230), (230, 170, 40)], np.uint8)
    labels = STRIP + 2 * np.roll(STRIP, 10, 0)
    orders = [np.roll(np.arange(3), shift) for shift in range(3)]
    masks = [with_palette(np.argsort(order)[labels], colours[order]) for order in orders] + [colours[labels]] * with_rgb
    assert shares(write(tmp_path, masks)) == {"colour 8228f0": 50, "colour 6ebee6": 25, "colour e6aa28": 25}


def test_values_beside_colours_get_both_files_and_the_form_of_a_list(tmp_path):
    with pytest.raises(InputError, match=r"0\.png holds the value 1, while .*1\.png .*`1,NAME,200,0,0`.*--class_list"):
        shares(write(tmp_path, [np.uint8(STRIP), np.uint8(STRIP[..., None] * [200, 0, 0])]))


@pytest.mark.parametrize(
    "variables",
    [
        {"groundTruth": {"Segmentation": np.uint16(STRIP + 1), "Boundaries": np.uint8(~STRIP)}},
        {"GTcls": {"Segmentation": np.uint8(STRIP), "CategoriesPresent": 1}},
        {"mask": STRIP, "note": "drawn on Monday"},
    ],
)
def test_matlab_masks(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    np.testing.assert_array_equal(read_matlab_mask(tmp_path / "a.mat"), STRIP)


def test_matlabs_hdf5_files_and_one_with_several_matrices(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["mask"] = np.uint8(STRIP.T)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    np.testing.assert_array_equal(read_matlab_mask(tmp_path / "a.mat"), STRIP)
    scipy.io.savemat(tmp_path / "b.mat", {"first": STRIP, "second": STRIP})
    with pytest.raises(InputError, match=r"several matrices \(first, second\)"):
        read_matlab_mask(tmp_path / "b.mat")


def test_a_problem_of_many_files_is_printed_once_with_a_count():
    problems = [f"masks/{n}.png: unknown value 7 in {n} pixels" for n in range(200)] + ["a: has no image", "b: is cut"]
    first, *others = grouped(problems)
    assert (first.count("unknown value"), "199 more: masks/1.png" in first, others) == (1, True, problems[-2:])
