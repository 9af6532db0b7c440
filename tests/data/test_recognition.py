"""One table of every layout that is tested, so that a new rule cannot take an old case."""

import base64
import io

import numpy as np
import pytest
from PIL import Image, ImageDraw

from kd_incremental.core.errors import InputError
from kd_incremental.data.datasets.user_data import _held_out
from kd_incremental.data.formats import LAYOUTS
from kd_incremental.data.io.text import read_xml
from kd_incremental.data.samples import Generated
from kd_incremental.learner.labelled import BOTH, LEARN, SCORE
from kd_incremental.learner.sources import open_labelled
from tests.data.exports import MASK, NAMES, PICTURE, WRITERS, coco_file, put
from tests.helpers import tiny_model

# Masks of 24 by 32 pixels: A has 60 of them, and B 20.
A, B, VIEW = np.zeros((3, 24, 32), np.uint8)
A[2:8, 4:14], B[14:18, 20:25], VIEW[1:23, 2:30] = 255, 255, 255
VALUES, RED = A // 255 + B // 127, np.dstack([A, 0 * A, 0 * A])
PHOTO = np.random.default_rng(0).integers(60, 160, (24, 32, 3), np.uint8)
DEPTH = np.random.default_rng(0).integers(5000, 9000, (24, 32)).astype(np.uint16)
ROW = "0 0.125 0.0834 0.4375 0.0834 0.4375 0.3333 0.125 0.3333"
NUT, SOFT = "background\nnut", np.where(np.roll(A, 1, 1) > A, np.arange(24, dtype=np.uint8)[:, None] * 9, A)
HOLE = {"size": [24, 32], "counts": [0, 24, 24, 24, 24 * 29]}


def files(**patterns):
    return files_of({name.replace("__", "/") + "/#.png": content for name, content in patterns.items()})


def files_of(patterns):
    """A writer of three images. In a path, `#` stands for an image's number."""
    return lambda root: [
        put(root / path.replace("#", f"{n}"), content) for path, content in patterns.items() for n in "123"
    ]


def crowded(category, others=()):
    content = coco_file("123", [{"category_id": 3, "iscrowd": 1, "segmentation": HOLE}, *others])
    content["categories"][1] |= category
    return files_of({"images/#.png": PHOTO, "labels.json": content})


SQUARE = {"category_id": 3, "segmentation": [[20, 10, 25, 10, 25, 14, 20, 14]]}
SCENE = {name: np.sum(value == MASK) for value, name in enumerate(NAMES) if value}
# The writer; its layout; its images; the mean pixels of each object class and of void; words that the user must get.
TABLE = {name: (write, name, 3, SCENE, "") for name, write in WRITERS.items()} | {
    "masks among YOLO's rows": (
        files_of({"images/#.jpg": PHOTO, "labels/#.png": A, "labels/#.txt": ROW, "data.yaml": "names: [nut]"}),
        *("yolo", 3, {"nut": 60}, "3 in labels/"),
    ),
    "coloured masks": (
        files(color=RED, images=PHOTO, masks=VALUES),
        "two_folders",
        3,
        {"value 1": 60, "value 2": 20},
        "color",
    ),
    "depth maps": (
        files(a=DEPTH, color=PHOTO, depth=PHOTO[..., 0], labels=A),
        "two_folders",
        3,
        {"value 255": 60},
        "depth",
    ),
    "unusual names": (files(x=PHOTO, y=RED), "two_folders", 3, {"colour ff0000": 60}, "look like them"),
    "greys": (
        files(images=PHOTO, masks=A // 2 + B),
        "two_folders",
        3,
        {"value 127": 60, "value 255": 20},
        "--class_list",
    ),
    "values and void": (files(images=PHOTO, masks=A // 255 + B), "two_folders", 3, {"value 1": 60, "void": 20}, ""),
    "soft edges": (files(images=PHOTO, masks=SOFT), "two_folders", 3, {"value 255": 60}, ""),
    "a second mask beside": (
        files_of({"x (#).png": PHOTO, "x (#)_mask.png": A, "x (#)_mask_1.png": B}),
        *("roboflow", 3, {"value 255": 80}, "joined"),
    ),
    "a second mask apart": (
        files_of({"images/img_#.png": PHOTO, "masks/seg_#.png": A, "masks/seg_1_2.png": np.roll(A, 10, 0)}),
        *("two_folders", 3, {"value 255": 80}, "joined"),
    ),
    "a folder a class": (
        files(crack__images=PHOTO, crack__masks=A, dent__images=PHOTO, dent__masks=B),
        *("two_folders", 6, {"crack": 30, "dent": 10}, "folders name the classes"),
    ),
    "a folder a batch": (
        files(day_1__images=PHOTO, day_1__masks=A, day_2__images=PHOTO, day_2__masks=B),
        *("two_folders", 6, {"value 255": 40}, ""),
    ),
    "layers": (files(images=PHOTO, masks__crack=A, masks__dent=B), "two_folders", 3, {"crack": 60, "dent": 20}, ""),
    "one class inside another": (
        files(images=PHOTO, disc_masks=A | B, cup_masks=B),
        "two_folders",
        3,
        {"disc": 60, "cup": 20},
        "",
    ),
    "supervision's holes": (
        crowded({"supercategory": "common-objects"}, [SQUARE]),
        "coco",
        3,
        {"no": 68},
        "--crowds=void",
    ),
    "nothing but crowds": (crowded({}), "coco", 3, {"no": 48}, "--crowds=void"),
    "true crowds": (crowded({}, [SQUARE]), "coco", 3, {"no": 20, "void": 48}, "--crowds=object"),
    "JPEG masks": (
        files_of({"images/#.jpg": PHOTO, "masks/#.jpg": A, "classes.txt": NUT}),
        *("two_folders", 3, {"nut": 60}, "mid-grey"),
    ),
    "GIF masks and a field of view": (
        files_of({"images/#_a.tif": PHOTO, "1st_manual/#_manual1.gif": A, "mask/#_a_mask.gif": VIEW}),
        *("two_folders", 3, {"value 255": 60}, "field of view"),
    ),
    "a PNG beside its JPEG": (files_of({"a/#.jpg": PHOTO, "a/#.png": A}), "same_name", 3, {"value 255": 60}, ""),
    "a frame with nothing drawn": (
        files_of(
            {"JPEGImages/#.jpg": PHOTO, "JPEGImages/4.jpg": PHOTO, "SegmentationClass/#.png": RED}
            | {"labelmap.txt": "background:0,0,0::\nnut:255,0,0::", "ImageSets/Segmentation/default.txt": "1\n2\n3\n4"}
        ),
        *("cvat", 3, {"nut": 60}, "Skipping 4"),
    ),
    "masks at half the size": (
        files(images=PHOTO, masks=A[::2, ::2]),
        "two_folders",
        3,
        {"value 255": 60},
        "another scale",
    ),
    "edges beside the objects": (
        files(image=PHOTO, gt_object=A, gt_edge=B),
        "two_folders",
        3,
        {"value 255": 60},
        "gt_edge",
    ),
    "two file formats": (
        files(png__images=PHOTO, png__masks=A, tif__images=PHOTO, tif__masks=A),
        *("two_folders", 3, {"value 255": 60}, "in another format"),
    ),
    "numbered class folders under named splits": (
        files_of(
            {f"images/{s} Set/{s[0]}#.png": PHOTO for s in ("a. Training", "b. Testing")}
            | {f"gt/{s} Set/1. Dot/{s[0]}#_D.png": A for s in ("a. Training", "b. Testing")}
            | {f"gt/{s} Set/2. Blot/{s[0]}#_B.png": B for s in ("a. Training", "b. Testing")}
        ),
        *("two_folders", 6, {"Dot": 60, "Blot": 20}, ""),
    ),
    "a folder a photo": (
        files_of({"p#/images/p#.png": PHOTO, f"p#/masks/{'a1' * 16}.png": A, f"p#/masks/{'c2' * 16}.png": B}),
        *("two_folders", 3, {"value 255": 80}, "joined"),
    ),
    "PPM, and _anno": (files_of({"#.ppm": PHOTO, "#_anno.bmp": A}), "roboflow", 3, {"value 255": 60}, ""),
    "unpacked Cityscapes": (
        files_of(
            {f"leftImg8bit/{split}/ulm/{split}_#_leftImg8bit.png": PHOTO for split in ("train", "test")}
            | {f"gtFine/{s}/ulm/{s}_#_gtFine_labelIds.png": np.uint8([4, 7, 26])[VALUES] for s in ("train", "test")}
            | {"gtFine/train/ulm/train_#_gtFine_color.png": RED, "gtFine/train/ulm/train_#_gtFine_polygons.json": {}}
        ),
        *("cityscapes", 3, {"road": 60, "car": 20, "void": 688}, "test split is not used"),
    ),
}


def read_all(root, known=(), **flags):
    data = open_labelled(root, None, tiny_model(known).spec if known else None, flags, learning=True)
    examples = list(data.read([LEARN, BOTH, SCORE]))
    counts = np.mean([np.bincount(labels.ravel(), minlength=256) for *_, labels in examples], axis=0)
    names = {**{value: item.name for value, item in enumerate(data.classes)}, 255: "void"}
    return [image for *_, image, _ in examples], {
        n: counts[v] for v, n in names.items() if counts[v] and n != "background"
    }


@pytest.mark.parametrize("case", TABLE)
def test_each_case_opens_with_no_flag(tmp_path, caplog, case):
    write, layout, count, pixels, words = TABLE[case]
    write(tmp_path)
    with caplog.at_level("INFO"):
        images, found = read_all(tmp_path)
    assert (len(images), found) == (count, pixels)
    assert f"--layout={layout})" in caplog.text
    assert words in caplog.text
    assert ("layouts fit" in caplog.text) == (case == "masks among YOLO's rows")
    assert ("are not used" in caplog.text) == (case == "masks among YOLO's rows")
    photo = PICTURE if case in WRITERS else PHOTO
    assert max(np.abs(image.mean(axis=2) - photo.mean(axis=2)).mean() for image in images) < 12


def test_the_table_has_every_layout():
    assert {row[1] for row in TABLE.values()} == set(LAYOUTS)


@pytest.mark.parametrize(
    ("patterns", "question", "answer"),
    [
        ({"masks/#_1.png": A, "masks/#_2.png": np.roll(A, 1, 1)}, "two versions.*--mask_suffix", {"mask_suffix": "_1"}),
        ({"masks/#_crack.png": A, "masks/#_dent.png": B}, "If they are classes", {"mask_suffix": "_crack"}),
        ({"masks/anna/#.png": A, "masks/ben/#.png": np.roll(A, 1, 1)}, "two versions", {"mask_folder": "anna"}),
        ({"1st_manual/#.png": A, "2nd_manual/#.png": B}, "--mask_folder", {"mask_folder": "1st_manual"}),
    ],
)
def test_rival_masks_get_a_question_that_a_flag_answers(tmp_path, patterns, question, answer):
    files_of({"images/#.png": PHOTO, **patterns})(tmp_path)
    with pytest.raises(InputError, match=question):
        read_all(tmp_path)
    assert read_all(tmp_path, **answer)[1] == {"value 255": 60}


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        ({"a/#.jpg": PHOTO, "b/#.gif": PHOTO}, r"a/: 3 \.jpg\s+b/: 3 \.gif\s+Nearest is two_folders"),
        ({"#.jpg": PHOTO, "#.xml": "<annotation><bndbox/></annotation>"}, "only boxes"),
        ({"#.jpg": PHOTO, "x.json": {"a": 1}}, "x.json has none of the keys"),
        ({"images/#.jpg": PHOTO, "masks/#.png": A, "masks/legend.txt": ""}, "this program wrote it.*\n.*--format"),
        ({"images/#.png": PHOTO, "masks/#.jpg": VALUES, "classes.txt": NUT}, "JPEG-compressed"),
        ({"images/#.png": PHOTO, "masks/#.png": A[:, :30]}, "is 30x24 pixels"),
        ({"#.png": PHOTO, "a.json": coco_file("1") | {"categories": [{"id": 3, "name": None}]}}, "category 3 is empty"),
    ],
)
def test_a_refusal_says_what_was_found(tmp_path, patterns, message):
    files_of(patterns)(tmp_path)
    with pytest.raises(InputError, match=message):
        read_all(tmp_path)


def test_names_from_values_do_not_join_another_exports_by_accident(tmp_path):
    files(images=PHOTO, masks=VALUES)(tmp_path / "data")
    with pytest.raises(InputError, match="'value 1' from an export without names") as caught:
        read_all(tmp_path / "data", ["background", "value 1"])
    put(tmp_path / "list.csv", str(caught.value).partition("--class_list:\n")[2])
    assert "value 1" in read_all(tmp_path / "data", ["background", "value 1"], class_list=str(tmp_path / "list.csv"))[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><annotations>&b;</annotations>', "entities"),
        ("<a>" * 200, "nested"),
        ("<annotations><image>", "not valid XML"),
    ],
)
def test_xml_has_limits(tmp_path, content, message):
    put(tmp_path / "a.xml", content)
    with pytest.raises(InputError, match=message):
        read_xml(tmp_path / "a.xml")


def test_the_held_out_share_is_a_fifth_at_any_size():
    for count in range(2, 120):
        samples = [Generated(f"photo{number}", None) for number in range(count)]
        assert abs(len(_held_out(samples, uneven=False)) - count / 5) <= max(0.6, count / 50)


def test_labelmes_line_strips_have_round_joints_and_its_masks_round_their_place(tmp_path):
    png, strip, expected = io.BytesIO(), [(3, 20), (14, 6), (25, 20)], Image.new("1", (32, 24))
    Image.new("L", (2, 2), 255).save(png, "PNG")
    mask = {
        "shape_type": "mask",
        "points": [[28.7, 0.6], [29.7, 1.6]],
        "mask": base64.b64encode(png.getvalue()).decode(),
    }
    put(tmp_path / "a.png", PHOTO)
    put(
        tmp_path / "a.json",
        {"shapes": [{"label": "a", **mask}, {"label": "a", "shape_type": "linestrip", "points": strip}]},
    )
    ImageDraw.Draw(expected).line(strip, 1, 10, joint="curve")
    expected.paste(1, (29, 1, 31, 3))
    ((*_, labels),) = open_labelled(tmp_path, None, None, {}, learning=True).read([LEARN])
    np.testing.assert_array_equal(labels, expected)
