"""Images that are not 8-bit photos: deep ones, many bands, stacks, and HEIC."""

import io
import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import HIGH_BYTE, Imaging, choose_window
from kd_incremental.data.config import DataConfig
from kd_incremental.data.datasets import find_source
from kd_incremental.data.io import opening
from kd_incremental.data.io.images import LOST_BANDS, entries, read_bands, read_image
from kd_incremental.data.io.opening import Embedded, count_slices, slice_of
from kd_incremental.data.samples import open_source
from tests.data.exports import put

RNG = np.random.default_rng(0)
BANDS = RNG.integers(0, 2**16, (20, 30, 8)).astype(np.uint16)
STACK = RNG.integers(0, 2**16, (5, 20, 30)).astype(np.uint16)
CELLS = np.kron(RNG.random((5, 4, 6)) < 0.3, np.ones((5, 5))).astype(np.uint8)


def read_all(folder, **flags):
    config = DataConfig(dataset="folder", data_dir=str(folder), **flags)
    source, reading = open_source(find_source(config), config)
    decoded = {sample.id: sample.decode(reading) for sample in (*source.train, *source.val)}
    return source, {name: (read_image(Embedded(name, each.image)).pixels, each.mask) for name, each in decoded.items()}


@given(st.integers(0, 2**16 - 1))
def test_without_a_window_sixteen_bits_keep_their_high_byte(value):
    assert Imaging().rgb(np.full((1, 1, 1), value, np.uint16)).tolist() == [[[value >> 8] * 3]]


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("planar", [False, True])
def test_a_tiff_gives_the_same_bands_however_it_stores_them(tmp_path, planar, order, compression):
    values, config = (np.moveaxis(BANDS[..., :3], 2, 0), "separate") if planar else (BANDS[..., :3], "contig")
    tifffile.imwrite(
        tmp_path / "a.tif", values, photometric="rgb", planarconfig=config, byteorder=order, compression=compression
    )
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").pixels, BANDS[..., :3] >> 8)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (BANDS, {"photometric": "minisblack", "planarconfig": "contig"}),
        (BANDS, {}),
        (np.moveaxis(BANDS, 2, 0), {"imagej": True, "metadata": {"axes": "CYX"}}),
    ],
)
def test_a_flag_chooses_among_many_bands(tmp_path, values, options):
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    assert read_image(tmp_path / "a.tif").losses == (LOST_BANDS,)
    chosen = read_image(tmp_path / "a.tif", Imaging(bands=(8, 3, 2)))
    np.testing.assert_array_equal(chosen.pixels, BANDS[..., [7, 2, 1]] >> 8)
    assert chosen.losses == ()
    with pytest.raises(InputError, match="has 8 bands, too few for --bands=9"):
        read_image(tmp_path / "a.tif", Imaging(bands=(9,)))


@pytest.mark.parametrize(
    "encode",
    [imagecodecs.png_encode, lambda values: b"P6\n# 7 by 7\n30 20\n65535\n" + values.astype(">u2").tobytes()],
)
def test_a_colour_png_or_ppm_keeps_its_sixteen_bits(encode):
    values = np.ascontiguousarray(BANDS[..., :3])
    np.testing.assert_array_equal(read_bands(Embedded("photo", encode(values))).values, values)
    with pytest.raises(InputError, match="not a readable"):
        read_bands(Embedded("photo", encode(values)[:-200]))


@pytest.mark.parametrize(("exposure_step", "is_flat"), [(8000, True), (30, False)])
def test_exposures_that_no_window_can_show_get_a_warning(caplog, exposure_step, is_flat):
    images = [np.uint16(1000 + exposure_step * number + 60.0 * mask)[..., None] for number, mask in enumerate(CELLS)]
    choose_window(images)
    assert ("common exposure" in caplog.text) == is_flat


def write_without_headers(path, stack):
    tifffile.imwrite(path, stack, imagej=True, truncate=True, metadata={"axes": "ZYX"})


def write_page_by_page(path, stack):
    for values in stack:
        tifffile.imwrite(path, values, append=True)


def write_by_pillow(path, stack):
    first, *others = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=others, compression="tiff_lzw")


@pytest.mark.parametrize("write", [write_without_headers, write_page_by_page, write_by_pillow])
def test_a_stack_is_an_image_for_each_slice_with_its_stack_of_masks(tmp_path, write):
    for kind, stack in (("images", STACK), ("masks", CELLS)):
        (tmp_path / kind).mkdir()
        for name in "abc":
            write(tmp_path / kind / f"{name}.tif", stack)
    source, pairs = read_all(tmp_path)
    assert (len(source.train), len({sample.id[0] for sample in source.val})) == (10, 1)  # A whole stack is held out.
    for index in range(5):
        image, mask = pairs[f"b_slice_00{index + 1}"]
        np.testing.assert_array_equal(image[..., 1], STACK[index] >> 8)
        np.testing.assert_array_equal(mask, CELLS[index])
    tifffile.imwrite(tmp_path / "masks/c.tif", CELLS[0])
    with pytest.raises(InputError, match=r"c\.tif: has 5 slices, and .*c\.tif has 1"):
        read_all(tmp_path)


def test_a_hyperstacks_channels_are_the_bands_of_its_slices(tmp_path):
    values = RNG.integers(0, 255, (2, 3, 2, 20, 30)).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True, metadata={"axes": "TZCYX"})
    assert count_slices(tmp_path / "a.tif") == 6
    np.testing.assert_array_equal(read_bands(slice_of(tmp_path / "a.tif", 4)).values, np.moveaxis(values[1, 1], 0, 2))


def with_hot_pixels(signal):
    return np.where(RNG.random(signal.shape) < 0.004, 65535, signal + 256).astype(np.uint16)


def with_border(signal):
    return np.where(np.arange(30) < 6, -9999, signal / 300).astype(np.float32)


@pytest.mark.parametrize(
    "stored",
    [
        lambda signal: (signal + 33024).astype(np.uint16),
        lambda signal: (16 * signal).astype(np.uint16),
        lambda signal: (100 * signal - 9000).astype(np.int16),
        lambda signal: (signal * 1e-6).astype(np.float32),
        with_hot_pixels,
        with_border,
    ],
)
def test_a_window_is_chosen_that_shows_the_cells(tmp_path, stored):
    for number, mask in enumerate(CELLS):
        (tmp_path / "images").mkdir(exist_ok=True)
        tifffile.imwrite(tmp_path / f"images/{number}.tif", stored(60 + 120.0 * mask + RNG.normal(0, 8, mask.shape)))
        put(tmp_path / f"masks/{number}.png", mask)
    for image, mask in read_all(tmp_path)[1].values():
        image, mask = image[:, 6:], mask[:, 6:]
        assert np.median(image[mask == 0]) < 80 and np.median(image[mask == 1]) > 175


def test_a_rare_bright_spot_stands_out_from_the_noise():
    values = RNG.normal(1000, 5, (600, 600, 1))
    values[10:14, 10:14] += 300
    pixels = Imaging(choose_window([values])).rgb(values)
    assert pixels[10:14, 10:14].min() == 255 and np.mean(pixels > 230) < 1e-3


def test_data_that_uses_its_sixteen_bits_is_read_as_it_always_was(tmp_path):
    for number, mask in enumerate(CELLS):
        put(tmp_path / f"images/{number}.png", STACK[number] // 3)
        put(tmp_path / f"masks/{number}.png", mask)
    np.testing.assert_array_equal(read_all(tmp_path)[1]["2"][0][..., 0], STACK[2] // 3 >> 8)
    assert read_all(tmp_path, intensity=(0, 100))[1]["2"][0].mean() > 250
    assert not Imaging(HIGH_BYTE).misfits(STACK[2, ..., None] // 3)


def test_heic_photos_are_read_with_the_extra_and_named_without_it(tmp_path, monkeypatch):
    pillow_heif.from_pillow(Image.new("RGB", (64, 48), (200, 30, 60))).save(file := io.BytesIO(), quality=95)
    for name in ("a.HEIC", "b.heic"):
        (tmp_path / name).write_bytes(file.getvalue())
    put(tmp_path / "b.jpg", np.zeros((48, 64, 3), np.uint8))
    assert [path.name for path in entries(tmp_path)] == ["a.HEIC", "b.jpg"]
    np.testing.assert_allclose(read_image(tmp_path / "a.HEIC").pixels, np.full((48, 64, 3), (200, 30, 60)), atol=4)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    opening._register_heic.cache_clear()
    with pytest.raises(InputError, match=r"a\.HEIC: HEIC photos are not read.*\[heic\].*JPEG"):
        read_image(tmp_path / "a.HEIC")
