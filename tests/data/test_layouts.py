import io
import random
import shutil
import zipfile

import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO

from kd_incremental.core.classes import names_of
from kd_incremental.core.errors import InputError
from kd_incremental.data.datasets import find_source
from kd_incremental.data.formats import coco
from kd_incremental.data.io import text
from kd_incremental.data.io.class_tables import read_table
from kd_incremental.data.samples import Reading
from kd_incremental.settings.config import DataConfig
from tests.data.exports import BOXES, COLORS, MASK, NAMES, PICTURE, WRITERS, coco_file, corners, put

EXPECTED = np.array(NAMES)[MASK]


def source_of(root, **settings):
    return find_source(DataConfig(dataset="folder", data_dir=str(root), **settings))


def named_masks(source):
    names = np.array([*names_of(source.classes), *["void"] * 256])
    return [names[sample.decode(Reading(source.rules)).mask] for sample in (*source.train, *source.val)]


def assert_scene(source):
    assert (len(source.train), len(source.val), sorted(names_of(source.classes))) == (2, 1, sorted(NAMES))
    np.testing.assert_array_equal(named_masks(source), [EXPECTED] * 3)


def texts_in(root):
    return [path for path in sorted(root.rglob("*")) if path.suffix in (".txt", ".json", ".yaml", ".csv", ".xml")]


@pytest.mark.parametrize("layout", WRITERS)
def test_one_scene_reads_the_same_in_every_layout_encoding_and_archive(tmp_path, layout):
    root = tmp_path / "my export"
    WRITERS[layout](root)
    before, source = sorted(root.rglob("*")), source_of(root)
    assert f"--layout={layout})" in source.notes[0]
    assert_scene(source)
    np.testing.assert_array_equal(Image.open(io.BytesIO(source.train[1].decode(Reading(source.rules)).image)), PICTURE)
    assert_scene(source_of(shutil.make_archive(str(tmp_path / "packed"), "zip", tmp_path, root.name)))
    originals = {path: path.read_text("utf-8") for path in texts_in(root)}
    for encoding, newline in (("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")):
        for path, content in originals.items():
            path.write_bytes(content.replace("\n", newline).encode(encoding))
        assert_scene(source_of(root, layout=layout))
    assert sorted(root.rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize("layout", WRITERS)
def test_any_damage_to_a_text_file_gives_data_or_an_input_error(tmp_path, layout):
    WRITERS[layout](tmp_path)
    rng, refused = random.Random(0), 0
    pieces = [
        *b'- 0 9 [ ] { } " : , ; null 1e999 NaN true [] {} "" 99999999999 \xff \0 \n * & # \xc2\xb2'.split(b" "),
        b"",
    ]
    for _ in range(120):
        path = rng.choice([path for path in texts_in(tmp_path) if path.stat().st_size])
        whole = path.read_bytes()
        words = whole.split(b" ")
        place = rng.randrange(len(whole))
        if rng.random() < 0.5:
            path.write_bytes(whole[:place] + rng.choice(pieces) + whole[place + rng.randrange(4) :])
        else:  # One value replaced, which mostly leaves JSON valid.
            place = rng.choice([i for i, word in enumerate(words) if word])
            words[place] = rng.choice(pieces) + b"," * (b"," in words[place])
            path.write_bytes(b" ".join(words))
        try:
            assert all(mask.shape == MASK.shape for mask in named_masks(source_of(tmp_path)))
        except InputError:
            refused += 1
        path.write_bytes(whole)
    assert 0 < refused < 120


def one_image(root, annotations, **settings):
    put(root / "a.png", PICTURE)
    put(root / "_annotations.coco.json", coco_file(["a"], annotations))
    source = source_of(root, **settings)
    return source.train[0].decode(Reading(source.rules))


def test_coco_masks_are_those_of_its_own_api(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(10):
        polygons = [rng.uniform(-3, 34, 2 * rng.integers(3, 9)).tolist() for _ in range(2)]
        ours = one_image(tmp_path, [{"id": 1, "category_id": 3, "segmentation": polygons}]).mask
        api = COCO(str(tmp_path / "_annotations.coco.json"))
        np.testing.assert_array_equal(ours, api.annToMask(api.anns[1]))
        code = api.annToRLE(api.anns[1])
        coded = {"category_id": 3, "segmentation": code | {"counts": code["counts"].decode()}}
        np.testing.assert_array_equal(one_image(tmp_path, [coded]).mask, ours)


@pytest.mark.parametrize(("boxes", "value"), [("auto", 255), ("fill", 2), ("skip", 0)])
def test_boxes_crowds_and_overlaps_are_counted(tmp_path, boxes, value):
    shapes = [
        {"category_id": 3, "segmentation": [np.ravel(corners(*BOXES[0][1:])).tolist()]},
        {"category_id": 7, "segmentation": [], "bbox": [14, 10, 14, 10]},
        {"category_id": 3, "iscrowd": 1, "segmentation": {"size": [24, 32], "counts": [0, 24, 24 * 31]}},
    ]
    decoded = one_image(tmp_path, shapes, boxes=boxes)
    assert (decoded.mask[19, 27], decoded.mask[12, 16], decoded.mask[5, 0]) == (value, 2 if value == 2 else 1, 255)
    assert sorted(remark.split()[0] for remark in decoded.remarks) == ["boxes", "crowd", *["shapes"] * (value == 2)]
    with pytest.raises(InputError, match=r"no outlines.*--boxes=fill"):
        one_image(tmp_path, shapes[1:2])


@pytest.mark.parametrize(
    "outline", [{"size": [24, 32], "counts": [5, 5]}, {"size": [24, 32], "counts": "55"}, [[0, 0, 1e9, 0, 5, 5]]]
)
def test_an_outline_that_does_not_fit_its_image_is_refused(tmp_path, outline):
    with pytest.raises(InputError, match=r"coco\.json.*(does not cover|far outside)"):
        one_image(tmp_path, [{"category_id": 3, "segmentation": outline}])


def test_an_unchanged_coco_file_is_not_parsed_again(tmp_path, monkeypatch):
    WRITERS["coco"](tmp_path)
    ids = [sample.id for sample in source_of(tmp_path).train]
    monkeypatch.setattr(coco, "read_object", None)
    assert [sample.id for sample in source_of(tmp_path).train] == ids == ["train2017/a1", "train2017/a2"]


def test_labelmes_other_shapes(tmp_path):
    shapes = [("circle", [[8, 8], [8, 11]]), ("rectangle", [[30, 6], [20, 2]]), ("point", [[25, 17]])]
    put(tmp_path / "a.png", PICTURE)
    put(tmp_path / "a.json", {"shapes": [{"label": form, "shape_type": form, "points": xy} for form, xy in shapes]})
    mask = named_masks(source_of(tmp_path))[0]
    assert [mask[8, 11], mask[8, 12], mask[17, 30], mask[17, 31]] == ["circle", "background", "point", "background"]
    assert np.sum(mask == "rectangle") == 11 * 5


def test_no_path_leads_outside(tmp_path):
    put(tmp_path / "secret.png", PICTURE)
    for written in ("../secret", str(tmp_path / "secret")):
        put(tmp_path / "export/labels.json", coco_file([written]))
        with pytest.raises(InputError, match="the export has no image"):
            named_masks(source_of(tmp_path / "export"))
    for name in ("../escaped", "a\\..\\..\\escaped", "/escaped", "C:\\escaped"):
        with zipfile.ZipFile(tmp_path / "bad.zip", "w") as archive:
            archive.writestr(name, "")
        with pytest.raises(InputError, match="leads outside"):
            source_of(tmp_path / "bad.zip", cache_dir=str(tmp_path / "cache"))
    assert not list(tmp_path.rglob("escaped"))


def test_limits_are_refused_in_words(tmp_path, monkeypatch):
    put(tmp_path / "deep.json", '{"a":' * 100_000)
    put(tmp_path / "deep.yaml", "names: " + "[" * 5000)
    put(tmp_path / "alias.yaml", "a: &a [x, x]\nb: &b [*a, *a]\nnames: [*b, *b]")
    for name, message in (("deep.json", "nested"), ("deep.yaml", "nested"), ("alias.yaml", "plain names")):
        with pytest.raises(InputError, match=message):
            text.read_object(tmp_path / name) if name.endswith("json") else text.read_yaml_entry(
                tmp_path / name, "names"
            )
    monkeypatch.setattr(text, "MAX_JSON_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        text.read_object(tmp_path / "deep.json")


@pytest.mark.parametrize(
    "content",
    [
        "Name;R;G;B\nsky;1;2;3\n;;;\n road, wet ; 4 ;5;6\n",
        'My classes, v2\n\nr,g,b,Class Name\n1,2,3,sky\n4.0,5,6,"road, wet"',
        "sky\t1\t2\t3\nroad, wet\t4\t5\t6",
        'sep=,\nlabel,colour\nsky,#010203\n"road, wet","(4, 5, 6)"',
    ],
)
def test_forms_of_a_colour_table(tmp_path, content):
    put(tmp_path / "t.csv", content)
    assert read_table(tmp_path / "t.csv").classes == (("sky", 0, (1, 2, 3)), ("road, wet", 1, (4, 5, 6)))


def test_without_a_validation_split_a_photos_copies_stay_together(tmp_path):
    put(tmp_path / "train/_classes.csv", "0,background\n1,a\n2,b")
    for name in (f"p{photo}_jpg.rf.{copy}" for photo in range(20) for copy in "xyz"):
        put(tmp_path / f"train/{name}.png", PICTURE)
        put(tmp_path / f"train/{name}_mask.png", MASK)
    source = source_of(tmp_path)
    train, val = ({sample.id.split(".")[0] for sample in split} for split in (source.train, source.val))
    assert (train & val, len(train | val), len(source.val)) == (set(), 20, 3 * len(val))
    assert 2 <= len(val) <= 7
    assert "held out" in source.notes[-1]


@pytest.mark.parametrize("mask", [MASK, MASK * 100, PICTURE, (MASK > 0).astype(np.uint8) * 255])
def test_without_a_class_list_the_note_gives_lines_that_work(tmp_path, mask):
    put(tmp_path / "data/images/1.png", PICTURE)
    put(tmp_path / "data/masks/1.png", mask)
    unnamed = source_of(tmp_path / "data")
    advice, _, lines = unnamed.how_to_name.partition("--class_list:\n")
    put(mine := tmp_path / ("mine.csv" if "csv" in advice else "mine.txt"), lines)
    source = source_of(tmp_path / "data", class_list=str(mine))
    np.testing.assert_array_equal(named_masks(source), named_masks(unnamed))
    pairs = set(zip(named_masks(source)[0].ravel(), map(tuple, mask.reshape(MASK.size, -1)), strict=True))
    assert len(pairs) == len({name for name, _ in pairs} - {"void"}) == len(source.classes)


@pytest.mark.parametrize(("layout", "void"), [("plain", "1"), ("plain", "NO"), ("cvat", "#c80a0a"), ("yolo", "no")])
def test_void_by_value_colour_or_name(tmp_path, layout, void):
    WRITERS[layout](tmp_path)
    source = source_of(tmp_path, void=(void,))
    assert len(source.classes) == 2
    np.testing.assert_array_equal(named_masks(source)[0], np.where(MASK == 1, "void", EXPECTED))
    with pytest.raises(InputError, match="--void names the unknown class 'nope'"):
        source_of(tmp_path, void=("nope",))


def test_an_unlisted_void_value_a_listed_ignore_class_and_a_named_background(tmp_path, caplog):
    WRITERS["plain"](tmp_path)
    put(tmp_path / "classes.txt", "floor\nnut")
    source = source_of(tmp_path, void=("2",), background="Floor")
    np.testing.assert_array_equal(named_masks(source)[0], np.array(["background", "nut", "void"])[MASK])
    put(tmp_path / "classes.txt", "background\nnut\n__ignore__")
    assert len(source_of(tmp_path).classes) == 3
    assert "pass --void=__ignore__" in caplog.text


def test_two_folders_of_masks_need_a_choice(tmp_path):
    put(tmp_path / "classes.txt", "".join(f"{n}: {r},{g},{b}\n" for n, (r, g, b) in zip(NAMES, COLORS, strict=True)))
    for folder, pixels in (("originals", PICTURE), ("label_ids", MASK * 0), ("color_masks", PICTURE)):
        put(tmp_path / folder / "1.png", pixels)
    with pytest.raises(InputError, match="--mask_folder"):
        source_of(tmp_path)
    np.testing.assert_array_equal(named_masks(source_of(tmp_path, mask_folder="color_masks"))[0], EXPECTED)


def test_real_exports(reference, tmp_path):
    put(tmp_path / "list.txt", "background\na\nb\nc\nd\ne")
    counts = {"coco": 4, "labelme": 2, "mmsegmentation": 2, "roboflow_mask": 3, "voc_layout": 4, "yolo": 3}
    for name, count in counts.items():
        listed = {"class_list": str(tmp_path / "list.txt")} if name in ("mmsegmentation", "voc_layout") else {}
        masks = named_masks(source_of(reference / "exports" / name, **listed))
        assert [len(np.unique(mask)) > 1 for mask in masks] == [True] * count, name
