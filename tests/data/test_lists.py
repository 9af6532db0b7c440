import pytest

from kd_incremental.core.classes import Class, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.lists import read_classes, read_ids


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    path = tmp_path / "list.txt"
    path.write_bytes(newline.join(["", " background\xa0", "", "café crème\t", "dog"]).encode(encoding))
    assert read_ids(path) == list(names_of(read_classes(path)[0])) == ["background", "café crème", "dog"]


@pytest.mark.parametrize(
    "line",
    [
        "2007_01",
        "2007_01.JPG",
        "/JPEGImages/2007_01.jpg /SegmentationClassAug/2007_01.png",
        "C:\\my data\\2007_01.jpg\tC:\\my masks\\2007_01.png",
        '"images/2007_01.jpg","masks/2007_01.png"',
        "JPEGImages/2007_01 SegmentationClass/2007_01",
    ],
)
def test_forms_of_an_id(tmp_path, line):
    (tmp_path / "ids.txt").write_text(f"{line}\n2007_01\n")
    assert read_ids(tmp_path / "ids.txt") == ["2007_01"]


def test_colours(tmp_path):
    (tmp_path / "classes.txt").write_text('# name: colour\nsky : 1, 2,3\nvehicle: car\n"road:9,9,8::"\n')
    expected = (Class("sky", 0, (1, 2, 3)), Class("vehicle: car", 1, (128, 0, 0)), Class("road", 2, (9, 9, 8)))
    assert read_classes(tmp_path / "classes.txt") == (expected, True)


@pytest.mark.parametrize(
    "line", ["A", "b: 0,0,0", "b: 1,2", "b: 1,2,300", "b 1,2,3", "b 1 2 3", "b: #ff0000", ": 1,2,3", "#b"]
)
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "classes.txt").write_text(f"a\n\n{line}\n")
    with pytest.raises(InputError, match=r"classes\.txt, line 3"):
        read_classes(tmp_path / "classes.txt")


@pytest.mark.parametrize("read", [read_ids, read_classes])
def test_an_empty_list(tmp_path, read):
    (tmp_path / "list.txt").write_text("\n \n")
    with pytest.raises(InputError, match=r"list\.txt lists"):
        read(tmp_path / "list.txt")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("__ignore__\n_background_\ncat", ("_background_", "cat")),
        ('## classes\n#\nbackground  # the rest\nbolt #1\n"#2"', ("background", "bolt #1", "#2")),
        ("background\n0 stars\n1 star", ("background", "0 stars", "1 star")),
        ("30 km/h\n50 km/h", ("30 km/h", "50 km/h")),
    ],
)
def test_only_names_take_a_mask_value(tmp_path, text, names):
    (tmp_path / "classes.txt").write_text(text)
    assert [item[:2] for item in read_classes(tmp_path / "classes.txt")[0]] == [(n, i) for i, n in enumerate(names)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 background\n2 dog\n1 cat", "numbers its classes"),
        ("id,name\n0,background\n5,cat", "numbers its classes"),
        ("1. cat\n2. dog", "numbers its classes"),
        ("background,0\ncat,1", "numbers its classes"),
        ("{\\rtf1\\ansi\nbackground\\\ncat}", "rich text"),
    ],
)
def test_other_kinds_of_list_are_refused(tmp_path, text, message):
    (tmp_path / "classes.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_classes(tmp_path / "classes.txt")
