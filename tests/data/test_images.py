import io
import struct
import zlib

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps, TiffImagePlugin

from kd_incremental.core.classes import numbered
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.images import read_image
from kd_incremental.data.samples import Pair, Reading, color_rules
from tests.helpers import PALETTE, with_palette

VALUES = np.arange(12, dtype=np.uint8).reshape(3, 4)
RGB, GREY = PALETTE[VALUES], 20 * VALUES


def exif(orientation):
    tags = Image.Exif()
    tags[274] = orientation
    return tags


@pytest.mark.parametrize(
    ("image", "name", "expected"),
    [
        (Image.fromarray(RGB), "é a.BMP", RGB),
        (Image.fromarray(RGB).convert("RGBA"), "a.png", RGB),
        (Image.fromarray(RGB).convert("CMYK"), "a.tif", RGB),
        (with_palette(VALUES, PALETTE), "a.png", RGB),
        (Image.fromarray(GREY), "a.png", np.dstack([GREY] * 3)),
        (Image.fromarray(GREY.astype(np.uint16) * 257), "a.png", np.dstack([GREY] * 3)),
        (Image.fromarray(GREY.astype(np.uint16) * 257), "a.tiff", np.dstack([GREY] * 3)),
        (with_palette(VALUES % 2, [[0] * 3, [255] * 3]), "a.bmp", np.dstack([VALUES % 2 * 255] * 3)),
    ],
)
def test_every_mode_gives_the_same_rgb(tmp_path, image, name, expected):
    image.save(tmp_path / name)
    np.testing.assert_array_equal(read_image(tmp_path / name)[0], expected)


def test_cmyk_jpeg_is_not_inverted(tmp_path):
    Image.new("RGB", (8, 8), (200, 30, 60)).convert("CMYK").save(tmp_path / "a.jpg", quality=100)
    np.testing.assert_allclose(read_image(tmp_path / "a.jpg")[0][0, 0], (200, 30, 60), atol=2)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_rotated_image_stays_aligned_with_its_mask(tmp_path, orientation, suffix):
    image, mask = tmp_path / f"image.{suffix}", tmp_path / "mask.png"
    Image.fromarray(RGB).save(image, exif=exif(orientation))
    Image.fromarray(VALUES).save(mask, exif=exif(orientation))
    upright = np.asarray(ImageOps.exif_transpose(Image.open(mask)))

    def decode(flag):
        decoded = Pair("a", [image], [mask], (tmp_path, tmp_path)).decode(
            Reading(color_rules(numbered("abcdefghijkl")), orientation=flag)
        )
        np.testing.assert_array_equal(decoded.mask, upright)
        np.testing.assert_array_equal(Image.open(io.BytesIO(decoded.image)), PALETTE[upright])
        return decoded

    assert not decode("auto").orientation_guessed  # The mask has the same tag.
    Image.fromarray(upright).save(mask)
    assert decode("auto").orientation_guessed == (orientation in (2, 3, 4))
    Image.fromarray(VALUES).save(mask)
    decode("stored")
    if orientation >= 5:  # Only one way fits.
        decode("auto")


@pytest.mark.parametrize("side", [11_000, 60_000])
def test_a_huge_image_is_refused_from_its_header(tmp_path, side):
    Image.new("L", (1, 1)).save(tmp_path / "a.png")
    raw = bytearray((tmp_path / "a.png").read_bytes())
    raw[16:24] = struct.pack(">II", side, side)
    raw[29:33] = struct.pack(">I", zlib.crc32(raw[12:29]))
    (tmp_path / "a.png").write_bytes(raw)
    with pytest.raises(InputError, match="limit of 120 megapixels"):
        read_image(tmp_path / "a.png")


def test_broken_and_floating_point_images(tmp_path):
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (64, 64, 3), np.uint8)).save(tmp_path / "cut.jpg")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "cut.jpg").read_bytes()[:1500])
    Image.fromarray(GREY.astype(np.float32)).save(tmp_path / "float.tif")
    for name, message in (("cut.jpg", "truncated"), ("float.tif", "floating-point")):
        with pytest.raises(InputError, match=f"{name}.*{message}"):
            read_image(tmp_path / name)


@pytest.mark.parametrize("channels", [1, 3])
def test_sixteen_bits_must_use_their_range(tmp_path, channels):
    def read(factor):
        pixels = np.dstack([GREY] * channels).astype(np.uint16) * factor
        (tmp_path / "a.png").write_bytes(tf.io.encode_png(pixels).numpy())
        return read_image(tmp_path / "a.png")[0]

    np.testing.assert_array_equal(read(257), np.dstack([GREY] * 3))
    for factor in (1, 4, 16):
        with pytest.raises(InputError, match=r"a\.png.*would be black"):
            read(factor)


@pytest.mark.parametrize("mode", ["L", "P", "RGBA", "CMYK"])
@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_an_uncompressed_tiff_turns_as_a_png_does(tmp_path, mode, orientation):
    image = Image.fromarray(GREY).convert(mode)
    image.save(tmp_path / "a.tif", exif=exif(orientation))
    image.convert("RGB").save(tmp_path / "a.png", exif=exif(orientation))
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif")[0], read_image(tmp_path / "a.png")[0])


def test_a_tiff_may_have_a_thumbnail_but_no_second_page(tmp_path):
    def read(kind):
        with TiffImagePlugin.AppendingTiffWriter(tmp_path / "a.tif", True) as file:
            for pixels, tags in ((RGB, {}), (GREY[:2], {254: kind})):
                Image.fromarray(pixels).save(file, "TIFF", tiffinfo=tags)
                file.newFrame()
        return read_image(tmp_path / "a.tif")[0]

    np.testing.assert_array_equal(read(1), RGB)
    with pytest.raises(InputError, match="several pages"):
        read(0)


def test_a_broken_exif_block_is_no_rotation(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png", exif=b"Exif\0\0garbage!!")
    np.testing.assert_array_equal(read_image(tmp_path / "a.png")[0], RGB)


@pytest.mark.parametrize("suffix", ["jpg", "png", "bmp", "tif", "webp"])
@given(share=st.floats(0, 0.5))
def test_a_file_that_is_cut_short_is_named(tmp_path, suffix, share):
    path, image = tmp_path / f"a.{suffix}", Image.fromarray(RGB).resize((40, 30))
    image.save(path, **({"save_all": True, "append_images": [image]} if suffix == "tif" else {}))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"a\.{suffix}: "):
        read_image(path)
