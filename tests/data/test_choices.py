"""Folders that can be read in several ways, or whose masks are hard to find."""

import numpy as np
import pytest
import scipy.io

from kd_incremental.core.errors import InputError
from tests.data.exports import coco_file, put
from tests.data.test_layouts import named_masks, source_of
from tests.data.test_recognition import PHOTO, ROW, A, B, files_of

RED, BLUE = (np.where(A[..., None], color, 0).astype(np.uint8) for color in ((200, 30, 30), (30, 30, 200)))
LABELMAP = "background:0,0,0::\ncat:200,30,30::\ndog:30,30,200::"


def write(root, patterns):
    files_of(patterns)(root)
    return root


def images_by_class(source):
    """Returns how many masks show each object, after checking that each has the 60 pixels of A."""
    masks = named_masks(source)
    assert {np.sum(mask != "background") for mask in masks} == {60}
    names, counts = np.unique([mask[2, 4] for mask in masks], return_counts=True)
    return dict(zip(names.tolist(), counts.tolist(), strict=True))


def told(source):
    return "\n".join([*source.notes, *source.warnings])


def class_folders(root, **masks_by_folder):
    for folder, masks in masks_by_folder.items():
        for number, mask in enumerate(masks):
            put(root / folder / f"images/{number:02}.png", PHOTO)
            put(root / folder / f"masks/{number:02}.png", mask)


@pytest.mark.parametrize(
    ("folders", "class_list", "expected"),
    [
        ({"cat": [RED, RED, BLUE], "dog": [BLUE]}, LABELMAP, {"cat": 2, "dog": 2}),
        ({"cat": [BLUE, BLUE], "dog": [RED]}, LABELMAP, {"cat": 1, "dog": 2}),
        ({"cat": [RED], "dog": [RED]}, LABELMAP, {"cat": 2}),
        ({"cat": [A // 255, A // 127], "dog": [A // 127]}, "background\ncat\ndog", {"cat": 1, "dog": 2}),
        ({"inside": [RED, BLUE, *[RED] * 18], "outside": [RED]}, None, {"colour c81e1e": 20, "colour 1e1ec8": 1}),
        ({"farm": [RED], "park": [RED], "town": [BLUE]}, None, {"colour c81e1e": 2, "colour 1e1ec8": 1}),
        ({"inside": [A // 255, A // 127], "outside": [A // 127]}, None, {"value 1": 1, "value 2": 2}),
    ],
)
def test_colours_and_values_win_over_folders_that_say_less(tmp_path, folders, class_list, expected):
    class_folders(tmp_path, **folders)
    if class_list:
        put(tmp_path / "labelmap.txt", class_list)
    source = source_of(tmp_path)
    assert images_by_class(source) == expected
    assert "folders name the classes" not in told(source)


@pytest.mark.parametrize(
    ("crack", "dent", "look"),
    [(A, A // 255, "black and white"), (RED, RED, "one colour on black"), (RED, BLUE, "one colour on black")],
)
def test_folders_name_the_classes_where_colours_add_nothing(tmp_path, crack, dent, look):
    class_folders(tmp_path, crack=[crack, crack], dent=[dent])
    source = source_of(tmp_path)
    assert images_by_class(source) == {"crack": 2, "dent": 1}
    assert f"{look}, so their folders name the classes" in told(source)


def beside(folder, count):
    return {
        f"{folder}/{role}_{copy}#.png": pixels
        for copy in range(count)
        for role, pixels in (("image", PHOTO), ("mask", B))
    }


@pytest.mark.parametrize(
    "others",
    [
        beside("train/aug", 4),
        beside("AugmentedData", 2),
        {"tmp/image_1.png": PHOTO, "tmp/mask_1.png": B},
        {
            "previews/x#.png": PHOTO,
            "previews/x#.json": {"shapes": [{"label": "a", "points": [[0, 0], [9, 0], [9, 9]]}]},
        },
    ],
)
def test_copies_and_strays_do_not_displace_the_data(tmp_path, others):
    source = source_of(write(tmp_path, {"train/image/#.png": PHOTO, "train/label/#.png": A, **others}))
    assert images_by_class(source) == {"value 255": 3}
    assert source.warnings[0].startswith("Two layouts fit. --layout=two_folders reads 3 images, with labels in train/l")


def test_copies_beside_their_originals_are_no_class_and_get_a_warning(tmp_path):
    class_folders(tmp_path, original=[A, A], augmented=[A])
    source = source_of(tmp_path)
    assert images_by_class(source) == {"value 255": 3}
    assert "1 images are augmented copies" in told(source)


def test_each_layout_that_fits_is_named_and_the_flag_settles_it(tmp_path):
    patterns = {"images/#.png": PHOTO, "masks/#.png": A, "labels/#.txt": ROW, "data.yaml": "names: [nut]"}
    write(tmp_path, patterns | {"coco.json": coco_file("123")})
    assert source_of(tmp_path).warnings[0] == (
        "3 layouts fit. --layout=coco reads 3 images, with labels in coco.json, and is used; --layout=yolo reads 3 "
        "images, with labels in labels/; --layout=two_folders reads 3 images, with labels in masks/. "
        "Name one with --layout."
    )
    source = source_of(tmp_path, layout="yolo")
    assert (images_by_class(source), "layouts fit" in told(source)) == ({"nut": 3}, False)
    put(tmp_path / "coco.json", '{"images": [], "annotations": [')
    with pytest.raises(InputError, match=r"not valid JSON.*\nAnother layout fits too: --layout=yolo"):
        source_of(tmp_path)


SPOTS = np.where(A, PHOTO[..., 0], 0)  # A photo that is as flat as a mask.


@pytest.mark.parametrize(
    "patterns",
    [
        {"#.bmp": PHOTO, "#.png": A},
        {"#.tif": PHOTO, "#.png": A},
        {"#.png": PHOTO, "#.bmp": A},
        {"#.png": PHOTO, "#.tif": A},
        {"#.webp": PHOTO, "#.gif": A},
        {"#.png": PHOTO, "#.jpg": A},
        {"#.tif": SPOTS, "#.png": A},
        {"1.jpg": PHOTO, "2.bmp": PHOTO, "3.TIF": PHOTO, "#.png": A},
    ],
)
def test_a_mask_beside_a_photo_of_any_other_format(tmp_path, patterns):
    write(tmp_path, patterns)
    for layout in ("auto", "same_name"):
        assert images_by_class(source_of(tmp_path, layout=layout)) == {"value 255": 3}


@pytest.mark.parametrize(
    ("photo", "mask"),
    [
        ("cell_#.tif", "cell_mask_#.tif"),
        ("cell-00#.png", "cell-gt-00#.png"),
        ("cell#.png", "cellMask#.png"),
        ("cell_img_#.png", "cell_label_#.png"),
        ("case#_slice#.png", "case#_seg_slice#.png"),
        ("face_mask_#_a.jpg", "face_mask_#_ground_truth_a.png"),
        ("images/case#_t#.png", "masks/case#_mask_t#.png"),
    ],
)
def test_a_mask_word_in_the_middle_of_a_name(tmp_path, photo, mask):
    source = source_of(write(tmp_path, {photo: PHOTO, mask: A, "pairs.csv": "image,label"}))
    assert images_by_class(source) == {"value 255": 3}


@pytest.mark.parametrize(
    ("patterns", "advice"),
    [
        ({"face_#_a.jpg": PHOTO, "face_mask_#_a.jpg": PHOTO}, "photos and no labels"),
        ({"#.png": PHOTO, "#.bmp": PHOTO}, "photos and no labels"),
        ({f"a{k}#.png": PHOTO for k in range(9)} | {"z#.png": A, "pairs.csv": "a,b", "notes.txt": "a"}, "PHOTO_mask"),
        ({"#.png": PHOTO, "train.csv": "id,rle"}, "labels in a table are not read"),
    ],
)
def test_the_advice_when_nothing_pairs(tmp_path, patterns, advice):
    with pytest.raises(InputError, match=advice):
        source_of(write(tmp_path, patterns))


def put_matlab(root, pattern):
    for number in "123":
        path = root / pattern.replace("#", number)
        path.parent.mkdir(parents=True, exist_ok=True)
        scipy.io.savemat(path, {"GTcls": {"Segmentation": A // 255}})


@pytest.mark.parametrize(
    ("masks", "flags"),
    [
        ("groundTruth/#.mat", {}),
        ("groundTruth/#.mat", {"mask_folder": "groundTruth"}),
        ("cls/#.mat", {}),
        ("image/#.mat", {}),
        ("image/#_gt.mat", {}),
    ],
)
def test_matlab_masks_are_paired(tmp_path, masks, flags):
    write(tmp_path, {"image/#.jpg": PHOTO, "image/4.jpg": PHOTO, "image/image.rar": "", "seg/#.seg": "format ascii"})
    put_matlab(tmp_path, masks)
    source = source_of(tmp_path, **flags)
    assert images_by_class(source) == {"value 1": 3}
    assert "Skipping 4: they have no mask" in told(source)


def test_matlab_files_are_no_rivals_to_pictures_and_no_photos(tmp_path):
    write(tmp_path / "both", {"images/#.jpg": PHOTO, "masks/#.png": A})
    put_matlab(tmp_path / "both", "annotations/#.mat")
    assert images_by_class(source_of(tmp_path / "both")) == {"value 255": 3}
    write(tmp_path / "arrays", {"masks/#.png": A})
    put_matlab(tmp_path / "arrays", "images/#.mat")
    with pytest.raises(InputError, match="MATLAB files are read only as masks"):
        source_of(tmp_path / "arrays")


@pytest.mark.parametrize(
    "patterns",
    [
        {"@/images/a.png": PHOTO, "@/masks/a.png": A, "@/images/b.png": PHOTO},
        {"@/a.png": PHOTO, "@/a_mask.png": A, "@/b.png": PHOTO},
        {"@/a.jpg": PHOTO, "@/a.png": A, "@/c.jpg": PHOTO, "@/c.png": A, "@/b.jpg": PHOTO},
        {"@/JPEGImages/a.png": PHOTO, "@/SegmentationClass/a.png": A, "@/JPEGImages/b.png": PHOTO},
        {"images/@/a.png": PHOTO, "labels/@/a.txt": ROW, "labels/@/b.txt": ROW, "data.yaml": "names: [nut]"},
        {"images/@/a.png": PHOTO, "labels/@/a.txt": ROW, "images/@/b/a.png": PHOTO, "data.yaml": "names: [nut]"},
    ],
)
def test_what_holds_for_many_folders_is_said_once(tmp_path, patterns):
    for number in range(12):
        for pattern, content in patterns.items():
            put(tmp_path / pattern.replace("@", f"site{number}"), content)
    (warning,) = source_of(tmp_path).warnings
    assert "and 7 more" in warning


def test_cityscapes_speaks_of_its_test_split_only_if_there_is_one(tmp_path):
    patterns = {"leftImg8bit/train/x/#_leftImg8bit.png": PHOTO, "gtFine/train/x/#_gtFine_labelIds.png": A // 36}
    source = source_of(write(tmp_path, patterns | {"leftImg8bit/train/x/4_leftImg8bit.png": PHOTO}))
    assert ("Skipping 4" in told(source), "test split" in told(source)) == (True, False)
    put(tmp_path / "leftImg8bit/test/x/5_leftImg8bit.png", PHOTO)
    source = source_of(tmp_path)
    assert ("Skipping 4:" in told(source), "test split" in told(source)) == (True, True)
