"""Ultralytics' semantic masks, and the YOLO pre-labels that it and other tools must find."""

from pathlib import PurePosixPath

import numpy as np
import pytest
import yaml

from kd_incremental.core.classes import names_of, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.data.formats import yolo
from kd_incremental.data.formats.shared.writer import Photo
from tests.data.exports import MASK, NAMES, PICTURE, each, put
from tests.data.test_export_habits import ROWS
from tests.data.test_layouts import EXPECTED, named_masks, source_of
from tests.helpers import with_palette

STREET = "names: [road, car, sky]\n"


def semantic(root, text, values, masks="masks/{split}", images="images/{split}"):
    put(root / "street.yaml", f"train: images/train\nval: images/val\n{text}")
    for split, name in each():
        put(root / images.format(split=split) / f"{name}.png", PICTURE)
        put(root / masks.format(split=split) / f"{name}.png", np.uint8(values)[MASK])
    return root


def assert_read_as(source, names):
    np.testing.assert_array_equal(named_masks(source), [np.array(names)[MASK]] * 3)


@pytest.mark.parametrize(
    ("text", "values", "names"),
    [
        (STREET, [0, 1, 2], ["road", "car", "sky"]),
        (STREET, [0, 255, 2], ["road", "void", "sky"]),
        (STREET + "label_mapping:", [0, 1, 2], ["road", "car", "sky"]),
        (STREET + "label_mapping: {-1: ignore_label, 0: ignore_label, 7: 0}", [0, 7, 2], ["void", "road", "sky"]),
        (STREET + "label_mapping: {0: null, 1: 0, 2: 1, 3: 2}", [3, 1, 0], ["sky", "road", "void"]),
        (STREET + "label_mapping: {8: 1, 9: '1', 4: 255}", [8, 9, 4], ["car", "car", "void"]),
        (STREET + "label_mapping: {128: 1, 255: 2}", [0, 128, 255], ["road", "car", "sky"]),
        ("names: [road, car, Road]", [0, 1, 2], ["road", "car", "road"]),
        ("names: {0: crack}", [0, 1, 255], ["background", "crack", "void"]),
        ("names: {0: crack}", [0, 255, 0], ["background", "crack", "background"]),
        ("names: {0: crack}\nlabel_mapping: {255: 1}", [0, 255, 0], ["background", "crack", "background"]),
    ],
)
def test_the_names_and_the_mapping_give_the_classes(tmp_path, text, values, names):
    source = source_of(semantic(tmp_path, text, values))
    assert_read_as(source, names)
    assert ("background" in names_of(source.classes)) == ("crack" in text)
    assert source.warnings == []


def test_a_palette_mask_is_read_by_its_indices(tmp_path):
    semantic(tmp_path, STREET + "label_mapping: {0: ignore_label, 1: 0, 2: 1, 3: 2}", [0, 1, 2])
    for split, name in each():
        put(tmp_path / f"masks/{split}/{name}.png", with_palette(MASK, [(0, 0, 0), (9, 9, 200), (9, 200, 9)]))
    assert_read_as(source_of(tmp_path), ["void", "road", "car"])


@pytest.mark.parametrize(
    ("key", "masks", "images"),
    [("masks_dir: ./y/ids/", "y/ids/{split}", "images/{split}"), ("", "{split}/masks", "{split}/images")],
)
def test_where_the_masks_lie(tmp_path, key, masks, images):
    assert_read_as(source_of(semantic(tmp_path, STREET + key, [0, 1, 2], masks, images)), ["road", "car", "sky"])


def test_masks_win_over_polygons_only_if_the_file_speaks_of_them(tmp_path):
    for split, name in each():
        put(tmp_path / f"labels/{split}/{name}.txt", ROWS)
    assert_read_as(source_of(semantic(tmp_path, STREET, [0, 1, 2])), ["background", "road", "car"])
    source = source_of(semantic(tmp_path, STREET + "masks_dir: masks", [0, 1, 2]))
    assert_read_as(source, ["road", "car", "sky"])
    assert "--layout=yolo reads 3 images" in source.warnings[0]


def test_names_inside_another_programs_settings_are_not_the_classes(tmp_path):
    source = source_of(semantic(tmp_path, "logger:\n  names: [loss, speed]", [0, 1, 2]))
    assert_read_as(source, ["background", "value 1", "value 2"])


def test_a_class_without_a_value_is_left_out_and_a_class_list_wins(tmp_path):
    root = semantic(tmp_path / "data", STREET + "label_mapping: {2: 1}", [0, 1, 2])
    assert source_of(root).warnings == ["Leaving out the classes that label_mapping gives no value: sky."]
    put(tmp_path / "mine.txt", "a\nb\nc")
    assert_read_as(source_of(root, class_list=str(tmp_path / "mine.txt")), ["a", "b", "c"])


@pytest.mark.parametrize("mapping", ["{4: 3}", "{4: car}", "{x: 1}", "[1, 2]"])
def test_a_mapping_to_no_class_is_refused(tmp_path, mapping):
    with pytest.raises(InputError, match=r"street\.yaml: label_mapping"):
        source_of(semantic(tmp_path, f"{STREET}label_mapping: {mapping}", [0, 1, 2]))


def test_every_tool_finds_each_prelabel_once(tmp_path):
    photos = ["a.png", "images/a.png", "site/images/day/a.png", "img/a.png", "Image/a.png", "labels/a.png"]
    writer = yolo.FormatWriter(tmp_path, numbered(NAMES))
    for name in photos:
        writer.add(Photo(PurePosixPath(name), PICTURE, None), MASK)
    writer.finish()
    splits = yaml.safe_load((tmp_path / "data.yaml").read_text("utf-8"))
    assert (tmp_path / splits["val"]).is_dir()
    listed = [path for split in ("train", "val") for path in (tmp_path / splits[split]).rglob("*.png")]
    assert len(listed) == len(photos)
    for path in listed:  # Ultralytics puts `labels` in place of the last `images`.
        before, _, after = path.with_suffix(".txt").as_posix().rpartition("/images/")
        assert (tmp_path / f"{before}/labels/{after}").read_text()
    masks = named_masks(source_of(tmp_path))
    assert [np.mean(mask == EXPECTED) > 0.98 for mask in masks] == [True] * len(photos)
    assert writer.names_for(PurePosixPath("images/a.png")) == writer.names_for(PurePosixPath("images_/a.jpg"))


def test_labels_mirror_a_subfolder_named_images(tmp_path):
    put(tmp_path / "data.yaml", f"names: {list(NAMES[1:])}")
    put(tmp_path / "images/train/images/a.png", PICTURE)
    put(tmp_path / "labels/train/images/a.txt", ROWS)
    np.testing.assert_array_equal(named_masks(source_of(tmp_path))[0], EXPECTED)
