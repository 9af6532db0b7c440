"""The scene of `exports.py`, in the ways that tools and people really lay it out."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

from kd_incremental.core.errors import InputError
from kd_incremental.data.samples import Reading
from tests.data.exports import COLORS, IDS, MASK, NAMES, PICTURE, WRITERS, coco_file, each, put
from tests.data.test_layouts import EXPECTED, assert_scene, named_masks, source_of

ALL = [name for _, name in each()]
ROWS = "0 .0625 .125 .625 .125 .625 .75 .0625 .75\n1 .4375 .41667 .875 .41667 .875 .83333 .4375 .83333\n"


def pairs(root, image, mask, names="classes.txt"):
    put(root / names, "\n".join(NAMES))
    for split, name in each():
        put(root / image.format(split=split, Split=split.title(), name=name), PICTURE)
        put(root / mask.format(split=split, Split=split.title(), name=name), MASK)


def assert_splits(source):
    assert_scene(source)
    assert "b1" in source.val[0].id
    assert not any("held out" in note for note in source.notes)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("{split}/{name}.png", "{split}annot/{name}.png"),
        ("images/{split}/{name}.jpg", "annotations/{split}/{name}.jpg.png"),
        ("{split}/{name}_sat.jpg", "{split}/{name}_mask.png"),
        ("{split}/image_{name}.png", "{split}/mask_{name}.png"),
        ("{split}/{name}.jpg", "{split}/{name}_segmentation.png"),
        ("{split}/img/{name}.png", "{split}/masks/{name}.png"),
        ("{Split}/images/img_{name}.png", "{Split}/masks/{name}_gt.png"),
        ("{split}data/images/{name}.png", "{split}data/masks/{name}.png"),
        ("road segmentation/{split}/{name}.png", "road segmentation/{split}_labels/{name}.png"),
        ("{split}/labeled_images/{name}.png", "{split}/masks/{name}.png"),
        ("{split}/data/{name}.png", "{split}/labels/{name}.png"),
    ],
)
def test_names_of_folders_and_files(tmp_path, image, mask):
    pairs(tmp_path / "data", image, mask)
    assert_splits(source_of(tmp_path / "data"))
    assert_splits(source_of(shutil.make_archive(str(tmp_path / "packed"), "zip", tmp_path, "data")))


@pytest.mark.parametrize(("train", "val"), [("train", "Validation"), ("train", "eval"), ("train_val", "test")])
def test_names_of_splits(tmp_path, train, val):
    WRITERS["plain"](tmp_path)
    (tmp_path / "train").rename(tmp_path / train)
    (tmp_path / "val").rename(tmp_path / val)
    assert_splits(source_of(tmp_path))


@pytest.mark.parametrize(
    ("file", "line"),
    [("splits/{}.txt", "{}"), ("{}_list.txt", "images/{0}.png labels/{0}.png"), ("ImageSets/{}.txt", "{} 1 1")],
)
def test_lists_give_the_splits_where_folders_do_not(tmp_path, file, line):
    pairs(tmp_path, "images/{name}.png", "labels/{name}.png", "codes.txt")
    for split, names in IDS.items():
        put(tmp_path / file.format(split), "\n".join(map(line.format, names)))
    assert_splits(source_of(tmp_path))


def test_listed_ids_in_subfolders_and_in_two_lists(tmp_path):
    put(tmp_path / "classes.txt", "\n".join(NAMES))
    for name in ("a1/0", "a2/0", "b1/0"):
        put(tmp_path / f"JPEGImages/{name}.png", PICTURE)
        put(tmp_path / f"SegmentationClass/{name}.png", MASK)
    for split, ids in (("train", "a1/0"), ("train_aug", "a1/0\na2/0"), ("val", "b1/0")):
        put(tmp_path / f"ImageSets/Segmentation/{split}.txt", ids)
    assert_splits(source_of(tmp_path))


def test_lists_that_name_no_file_are_refused_in_words(tmp_path):
    WRITERS["cvat"](tmp_path)
    (tmp_path / "labelmap.txt").unlink()
    for file in (tmp_path / "ImageSets/Segmentation").iterdir():
        put(file, "gone")
    with pytest.raises(InputError, match="gone"):
        source_of(tmp_path)


@pytest.mark.parametrize("given", ["train_y", "y", "gt/train_y/", "{root}/gt/val_y"])
def test_mask_folder_serves_every_split(tmp_path, given):
    pairs(tmp_path, "{split}_x/{name}.png", "gt/{split}_y/{name}.png")
    assert_splits(source_of(tmp_path, mask_folder=given.format(root=tmp_path)))


def test_unlabelled_images_are_skipped_unless_a_mask_is_left_over_too(tmp_path):
    pairs(tmp_path, "images/{split}/{name}.png", "masks/{split}/{name}.png")
    put(tmp_path / "images/train/wine_label.png", PICTURE)
    source = source_of(tmp_path)
    assert_splits(source)
    assert "wine_label" in source.warnings[0]
    put(tmp_path / "masks/train/misspelt.png", MASK)
    with pytest.raises(InputError, match="has no image"):
        named_masks(source_of(tmp_path))


def test_an_export_without_training_images_says_so(tmp_path):
    pairs(tmp_path, "my test/images/{name}.png", "my test/masks/{name}.png")
    assert "none to train on" in source_of(tmp_path).warnings[0]


def test_roboflow_lists_a_labelled_background_twice(tmp_path):
    WRITERS["roboflow"](tmp_path)
    put(tmp_path / "valid/_classes.csv", f"Pixel Value, Class\n0, background\n1, Background\n2, no\n3, {NAMES[2]}")
    put(tmp_path / "valid/b1.rf.x_mask.png", MASK + 1)
    assert_splits(source_of(tmp_path))


def coco_files(root, **files):
    for name in ALL:
        put(root / f"images/{name}.png", PICTURE)
    for file, names in files.items():
        put(root / f"{file}.json", coco_file(names))


def test_the_coco_file_that_was_split_is_not_trained_on(tmp_path):
    coco_files(tmp_path, annotations=ALL, **IDS)
    assert_splits(source_of(tmp_path))


def test_coco_files_that_share_images(tmp_path):
    coco_files(tmp_path, train=ALL, val=["b1"])
    assert any("both trained and scored" in warning for warning in source_of(tmp_path).warnings)
    coco_files(tmp_path, train=IDS["train"], train_small=["a1"])
    assert_splits(source_of(tmp_path))


def test_coco_files_that_label_one_image_differently_are_refused(tmp_path):
    coco_files(tmp_path, things=ALL)
    put(tmp_path / "others.json", coco_file(ALL, [{"category_id": 3, "segmentation": [[0, 0, 9, 0, 9, 9]]}]))
    with pytest.raises(InputError, match=r"others\.json and .*things\.json label"):
        source_of(tmp_path)


def test_a_large_coco_file_with_sorted_keys(tmp_path):
    coco_files(tmp_path, **IDS)
    content = coco_file(IDS["train"])
    content["annotations"][0]["note"] = content["images"][0]["note"] = "x" * 300_000
    put(tmp_path / "train.json", json.dumps(content, sort_keys=True))
    assert_splits(source_of(tmp_path))


def test_coco_images_that_were_converted_or_removed(tmp_path):
    coco_files(tmp_path, train=[*IDS["train"], "gone"], val=IDS["val"])
    (tmp_path / "images/a1.png").rename(tmp_path / "images/a1.jpg")
    put(tmp_path / "masks/a1.png", MASK)
    source = source_of(tmp_path)
    assert_splits(source)
    assert source.train[0].files[1].name == "a1.jpg"
    assert ["gone.png" in source.warnings[-2], "1 in masks/" in source.warnings[-1]] == [True, True]


@pytest.mark.parametrize("written", ["images\\{}", "/data/upload/3/{}", "http://localhost:8080/data/upload/3/{}"])
def test_label_studios_paths(tmp_path, written):
    coco_files(tmp_path, result=[*map(written.format, ALL)])
    np.testing.assert_array_equal(named_masks(source_of(tmp_path)), [EXPECTED] * 3)


@pytest.mark.parametrize(
    ("file", "written", "image", "other"),
    [
        ("1.json", "1.bmp", "1.bmp", "1.png"),
        ("day/1.json", "a.png", "day/a.png", "night/1.png"),
        ("json/1.json", "2.png", "images/1.png", "images/2.png"),
        ("json/1.json", "old.jpg", "images/1.bmp", "masks/1.png"),
        ("json/1.json", "1.png", "photos/1.png", "masks/1.png"),
    ],
)
def test_labelme_finds_the_photo_among_its_namesakes(tmp_path, file, written, image, other):
    put(tmp_path / file, {"shapes": [{"label": "a", "points": [[0, 0], [9, 0], [9, 9]]}], "imagePath": written})
    put(tmp_path / image, PICTURE)
    put(tmp_path / other, MASK)
    source = source_of(tmp_path)
    (tmp_path / "read.png").write_bytes(source.train[0].decode(Reading(source.rules)).image)
    np.testing.assert_array_equal(Image.open(tmp_path / "read.png"), PICTURE)


def yolo(root, image="images/{split}/{name}.png", label="labels/{split}/{name}.txt", rows=ROWS):
    put(root / "data.yaml", f"names: {list(NAMES[1:])}")
    for split, name in each():
        put(root / image.format(split=split, name=name), PICTURE)
        put(root / label.format(split=split, name=name), rows)


@pytest.mark.parametrize(("images", "labels"), [("{split}", "{split}"), ("{split}/image", "{split}/label")])
def test_yolo_labels_in_other_places(tmp_path, images, labels):
    yolo(tmp_path, images + "/{name}.png", labels + "/{name}.txt")
    assert_splits(source_of(tmp_path))


def test_yolo_with_lists_and_other_yaml_files(tmp_path):
    yolo(tmp_path, "images/{name}.png", "labels/{name}.txt")
    for split, names in IDS.items():
        put(tmp_path / f"autosplit_{split}.txt", "".join(f"./images/{name}.png\n" for name in names))
    put(tmp_path / "ci.yml", "a: {{ b }}: c")
    put(tmp_path / "coco.yaml", "names: [person, bicycle]")
    assert_splits(source_of(tmp_path))
    (tmp_path / "data.yaml").rename(tmp_path / "mine.yaml")
    with pytest.raises(InputError, match="name different classes"):
        source_of(tmp_path)


def test_yolo_rows_of_other_tasks_are_not_outlines(tmp_path):
    yolo(tmp_path, rows="0 .5 .5 .25 .25")
    with pytest.raises(InputError, match=r"no outlines.*--boxes=fill"):
        source_of(tmp_path)
    assert np.sum(named_masks(source_of(tmp_path, boxes="fill"))[0] == "no") == 8 * 6
    yolo(tmp_path, rows="0 .5 .5 .25 .25 .4 .4 .6 .6")
    put(tmp_path / "data.yaml", "kpt_shape: [2, 2]\nnames: [person]")
    with pytest.raises(InputError, match="keypoints"):
        source_of(tmp_path)


@pytest.mark.parametrize("boxes", ["coco", "yolo"])
def test_masks_win_over_the_boxes_that_come_with_them(tmp_path, boxes):
    pairs(tmp_path, "images/{split}/{name}.png", "masks/{split}/{name}.png")
    if boxes == "yolo":
        yolo(tmp_path, rows="0 .5 .5 .25 .25")
    else:
        put(tmp_path / "boxes.json", coco_file(ALL, [{"category_id": 3, "bbox": [1, 1, 5, 5]}]))
    assert_splits(source_of(tmp_path))


def test_an_empty_coco_file_does_not_take_its_split_away(tmp_path):
    coco_files(tmp_path, **IDS)
    put(tmp_path / "val.json", "")
    with pytest.raises(InputError, match=r"val\.json is not valid JSON"):
        source_of(tmp_path)


def test_a_coco_image_with_an_entry_for_each_shape(tmp_path):
    coco_files(tmp_path, **IDS)
    content = coco_file(["b1", "b1"])
    put(tmp_path / "val.json", content | {"annotations": content["annotations"][1:3]})
    assert_splits(source_of(tmp_path))


@pytest.mark.parametrize("line", ['"{}:{}","{}","{}::"', "{}:{};{};{}::\n;;", "{}:{}\t{}.0\t{}::"])
def test_a_labelmap_that_went_through_a_spreadsheet(tmp_path, line):
    WRITERS["cvat"](tmp_path)
    lines = [line.format(name, *color) for name, color in zip(NAMES, COLORS, strict=True)]
    put(tmp_path / "labelmap.txt", "\n".join(['"# label:color_rgb:parts:actions"', *lines[::-1]]))
    assert_splits(source_of(tmp_path))


def test_two_kinds_of_mask_in_one_folder_are_not_a_photo_and_its_mask(tmp_path):
    pairs(tmp_path, "masks/{name}_color.png", "masks/{name}_gt.png")
    put(tmp_path / "images/a1.png", PICTURE)
    assert "--layout=two_folders" in source_of(tmp_path).notes[0]


def test_the_plain_layout_keeps_its_classes_beside_a_test_folder(tmp_path):
    WRITERS["plain"](tmp_path)
    put(tmp_path / "classes.txt", "background\na\nvoid")
    (tmp_path / "val").rename(tmp_path / "test")
    assert [item.name for item in source_of(tmp_path).classes] == ["background", "a", "void"]
