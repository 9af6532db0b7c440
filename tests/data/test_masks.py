import struct
import zlib

import numpy as np
import pytest
import scipy.io
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image

from kd_incremental.core.classes import Class, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.data.datasets import msrc, voc
from kd_incremental.data.io.masks import read_mask
from kd_incremental.data.samples import color_rules
from tests.helpers import PALETTE, with_palette

VOC, TWO = color_rules(voc.CLASSES), color_rules(numbered("ab"))
MASK = np.array([[0, 1, 1, 7], [20, 255, 0, 0]], np.uint8)
FORMS = {
    "palette": lambda mask: with_palette(mask, PALETTE),
    "own palette": lambda mask: with_palette(mask, [(i, 255 - i, 7) for i in range(256)]),
    "grey": Image.fromarray,
    "grey with alpha": lambda mask: Image.fromarray(mask).convert("LA"),
    "16-bit": lambda mask: Image.fromarray(mask.astype(np.uint16)),
    "equal channels": lambda mask: Image.fromarray(mask).convert("RGB"),
    "colours": lambda mask: Image.fromarray(PALETTE[mask]),
    "colours with alpha": lambda mask: Image.fromarray(PALETTE[mask]).convert("RGBA"),
}


def read(folder, image, rules=VOC, encoding="auto", name="mask.png", **options):
    image.save(folder / name, **options)
    return read_mask(folder / name, rules, encoding)[0].tolist()


@pytest.mark.parametrize("form", FORMS)
@given(mask=arrays(np.uint8, (3, 4), elements=st.sampled_from([*range(21), 255])))
def test_every_form_gives_the_same_values(tmp_path, form, mask):
    for suffix in ("png", "TIF", *["bmp"] * (form not in ("16-bit", "grey with alpha"))):
        assert read(tmp_path, FORMS[form](mask), name=f"mask.{suffix}") == mask.tolist()


def test_sbd_mat(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"GTcls": {"Segmentation": MASK}})
    assert read_mask(tmp_path / "a.mat", VOC)[0].tolist() == MASK.tolist()
    scipy.io.savemat(tmp_path / "a.mat", {"GTinst": {"Segmentation": MASK}})
    with pytest.raises(InputError, match=r"a\.mat.*GTcls"):
        read_mask(tmp_path / "a.mat", VOC)


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_one_bit(tmp_path, suffix):
    assert read(tmp_path, Image.fromarray(np.array([[True, False]])), TWO, name=f"m.{suffix}") == [[1, 0]]


def test_black_and_white(tmp_path):
    grey = Image.fromarray(np.array([[0, 255]], np.uint8))
    for image in (grey, grey.convert("RGB"), with_palette([[1, 0]], [[255] * 3, [0] * 3])):
        assert read(tmp_path, image, TWO, "binary") == [[0, 1]]
    assert read(tmp_path, grey, TWO, "index") == [[0, 255]]


def test_declared_colours_win_over_greys(tmp_path):
    rules = color_rules([Class("a", 0, (1, 1, 1)), Class("b", 1, (255, 255, 255))], declared=True)
    assert read(tmp_path, Image.fromarray(np.array([[1, 255]], np.uint8)).convert("RGB"), rules) == [[0, 1]]
    black_sky_horse = np.array([[[0, 0, 0], [128, 128, 128], [128, 0, 128]]], np.uint8)
    assert read(tmp_path, Image.fromarray(black_sky_horse), msrc.RULES) == [[255, 2, 255]]


@pytest.mark.parametrize("palette", [PALETTE[[0, 15, 255]], [[0] * 3, [15] * 3, [255] * 3]])
def test_a_reordered_palette_needs_the_flag(tmp_path, palette):
    image = with_palette([[0, 1, 2]], palette)
    with pytest.raises(InputError, match=r"re-ordered.*--mask_encoding=index.*--mask_encoding=color"):
        read(tmp_path, image)
    assert read(tmp_path, image, encoding="index") == [[0, 1, 2]]
    assert read(tmp_path, image, encoding="color") == [[0, 15, 255]]


def test_palette_colours_serve_when_the_indices_cannot(tmp_path):
    palette = np.zeros((256, 3))
    palette[200] = PALETTE[3]
    assert read(tmp_path, with_palette([[0, 200]], palette)) == [[0, 3]]


def test_a_grey_that_is_also_a_colour_needs_the_flag(tmp_path):
    image, rules = Image.new("RGB", (1, 1), (128, 128, 128)), color_rules(numbered(map(str, range(150))))
    with pytest.raises(InputError, match="--mask_encoding"):
        read(tmp_path, image, rules)
    assert [read(tmp_path, image, rules, encoding) for encoding in ("index", "color")] == [[[128]], [[7]]]


@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        (np.array([[21, 21, 0]], np.uint8), "value 21 in 2 pixels"),
        (np.array([[256, 1, 0]], np.uint16), "value 256 in 1 pixels"),
        (np.array([[[128, 0, 0], [127, 0, 0]]], np.uint8), r"colour \(127, 0, 0\) in 1 pixels"),
        (np.array([[[128, 0, 0], [3, 3, 3]]], np.uint8), r"colour \(3, 3, 3\) in 1 pixels"),
        (np.array([[[128, 128, 128], [3, 3, 3]]], np.uint8), r"colour \(\d+, \d+, \d+\) in 1 pixels"),
    ],
)
def test_unknown_values_are_refused_with_their_count(tmp_path, pixels, message):
    with pytest.raises(InputError, match=rf"mask\.png: unknown {message}"):
        read(tmp_path, Image.fromarray(pixels))


@pytest.mark.parametrize(
    ("name", "options"), [("m.jpg", {}), ("m.png", {"format": "JPEG"}), ("m.tif", {"compression": "jpeg"})]
)
def test_a_jpeg_is_refused_whatever_its_name(tmp_path, name, options):
    with pytest.raises(InputError, match="JPEG-compressed"):
        read(tmp_path, Image.new("L", (8, 8)), name=name, **options)


def test_a_black_and_white_picture_is_never_misread_when_white_is_a_class(tmp_path):
    colors = [(0, 0, 0), (255, 0, 0), (255, 255, 255)]
    rules = color_rules([Class(str(i), i, color) for i, color in enumerate(colors)], declared=True)
    grey = Image.fromarray(np.array([[0, 255]], np.uint8))
    for image in (grey, grey.convert("1"), with_palette([[0, 1]], colors[::2])):
        with pytest.raises(InputError, match="--mask_encoding=color"):
            read(tmp_path, image, rules)
        assert read(tmp_path, image, rules, "color") == [[0, 2]]
    with pytest.raises(InputError, match="is no class's"):
        read(tmp_path, with_palette([[0, 1]], [(0, 0, 0), (10, 200, 30)]), rules)


def test_sixteen_bit_colour_is_refused(tmp_path):
    (tmp_path / "mask.png").write_bytes(tf.io.encode_png(np.full((2, 2, 3), (7, 0, 0), np.uint16)).numpy())
    with pytest.raises(InputError, match="16-bit channels"):
        read_mask(tmp_path / "mask.png", VOC)


def test_only_a_lossless_webp_serves(tmp_path):
    image = Image.fromarray(PALETTE[MASK])
    for extra in ({}, {"xmp": b"VP8L."}):  # Metadata changes the file's layout.
        assert read(tmp_path, image, name="m.webp", lossless=True, **extra) == MASK.tolist()
        with pytest.raises(InputError, match="lossy WebP"):
            read(tmp_path, image, name="m.webp", **extra)


def test_transparency_may_hide_only_background_and_void(tmp_path):
    def hiding(clear, pixels=PALETTE[MASK]):
        return Image.fromarray(np.dstack([pixels, np.where(clear, 0, 255).astype(np.uint8)]))

    for clear in (np.isin(MASK, (0, 255)), np.ones_like(MASK)):
        assert read(tmp_path, hiding(clear)) == MASK.tolist()
    for pixels in (PALETTE[MASK], MASK):
        with pytest.raises(InputError, match="2 pixels of class 1 are transparent"):
            read(tmp_path, hiding(MASK == 1, pixels))
    for paint in (0, 255):
        with pytest.raises(InputError, match="only its transparency"):
            read(tmp_path, hiding(MASK == 0, np.full((*MASK.shape, 3), paint, np.uint8)), TWO, "binary")


def test_an_eight_bit_bmp_of_black_and_white(tmp_path):
    values = np.eye(3, 40, 9, int)
    assert read(tmp_path, with_palette(values, [[0] * 3, [255] * 3]), TWO, name="m.bmp") == values.tolist()


def test_four_bit_greys_are_refused(tmp_path):
    Image.fromarray(np.array([[0x01]], np.uint8)).save(tmp_path / "m.png")
    raw = bytearray((tmp_path / "m.png").read_bytes())
    raw[16:25] = struct.pack(">IIB", 2, 1, 4)  # The one byte becomes the two pixels 0 and 1.
    raw[29:33] = struct.pack(">I", zlib.crc32(raw[12:29]))
    (tmp_path / "m.png").write_bytes(raw)
    with pytest.raises(InputError, match="4-bit greys"):
        read_mask(tmp_path / "m.png", VOC)
