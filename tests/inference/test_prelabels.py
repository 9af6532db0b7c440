"""Predictions as a data set that a labelling tool imports, and that is read again."""

import csv
from pathlib import PurePosixPath

import numpy as np
import pytest
import scipy.ndimage
from PIL import Image
from pycocotools.coco import COCO

from kd_incremental import predict
from kd_incremental.core.classes import names_of, numbered
from kd_incremental.data.formats import WRITTEN_FORMATS, coco, cvat_xml, labelme, yolo
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.writer import Photo
from kd_incremental.inference.predictor import Predictor
from kd_incremental.learner.labelled import BOTH, LEARN
from kd_incremental.learner.sources import open_labelled
from kd_incremental.models.keras_file import save_model
from tests.data.exports import PICTURE, put
from tests.helpers import refusal, tiny_model

NAMES = ("background", "no", '=a <b> & "c": 猫')
ROWS, COLUMNS = np.mgrid[:150, :200]
# A ring with an island in its hole, a second part of that class, and a part that touches the edge.
RINGS = np.select([np.hypot(ROWS - 70, COLUMNS - 70) < r for r in (12, 25, 55)], [2, 0, 1])
RINGS[10:40, 150:180], RINGS[120:, 140:] = 1, 2
BLOBS = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(150, 200, 3)), (6, 6, 0)).argmax(axis=2)


@pytest.mark.parametrize("format", [labelme, coco, cvat_xml, yolo])
def test_what_is_written_is_read_again(tmp_path, format):
    writer, masks = format.FormatWriter(tmp_path, numbered(NAMES)), [RINGS, BLOBS, 0 * RINGS]
    for number, mask in enumerate(masks):
        writer.add(Photo(PurePosixPath(f"day {number}/a.tif"), np.full((150, 200, 3), number, np.uint8), None), mask)
    writer.finish()
    data = open_labelled(tmp_path, None, tiny_model(NAMES).spec, {}, learning=True)
    table = np.array([NAMES.index(name) for name in names_of(data.classes)])
    found = {image[0, 0, 0]: table[labels] for _, _, image, labels in data.read([LEARN, BOTH])}
    assert [np.mean(found[number] == mask) >= 0.99 for number, mask in enumerate(masks)] == [True] * 3
    assert found[0][70, [70, 89, 110]].tolist() == [2, 0, 1]
    if format is coco:
        api = COCO(str(tmp_path / "annotations/instances_default.json"))
        drawn = sum(api.annToMask(item) * item["category_id"] for item in api.imgToAnns[1])
        assert np.mean(drawn == RINGS) >= 0.99


@pytest.mark.parametrize("on_pixels", [False, True])
def test_outlines_have_few_points(on_pixels):
    polygons = trace(RINGS, [1, 2], on_pixels)
    assert sorted(channel for channel, _ in polygons) == [1, 1, 2, 2]
    assert sum(len(points) for _, points in polygons) < 130


@pytest.mark.parametrize("format", WRITTEN_FORMATS)
def test_predict_mirrors_folders_and_goes_on_past_a_damaged_photo(tmp_path, capsys, format):
    save_model(tiny_model(NAMES), tmp_path / "model.keras")
    for name in ("monday/1.png", "tuesday/1.jpg", "=2.bmp"):
        put(tmp_path / "photos" / name, PICTURE)
    put(tmp_path / "photos/monday/0.jpg", "oops")
    out = tmp_path / "photos/out"
    flags = [f"--model={tmp_path}", f"--images={tmp_path}/photos", f"--output_dir={out}", f"--format={format}"]
    assert predict.main([*flags, "--probabilities"]) == 2
    printed, errors = capsys.readouterr()
    assert ("1 of 4 images" in errors, "0.jpg" in errors, len(printed.splitlines())) == (True, True, 3)
    rows = list(csv.DictReader((out / "uncertainty.csv").read_text("utf-8").splitlines()))
    assert sorted(row["photo"] for row in rows) == ["'=2.bmp", "monday/1.png", "tuesday/1.jpg"]
    if format == "masks":
        probabilities = np.load(out / "probabilities/monday/1.npy")
        assert np.mean(probabilities.argmax(axis=-1) == Image.open(out / "monday/1.png")) > 0.98
        assert predict.main(flags) == 2  # It replaces its own masks, and the damaged photo is still there.
        put(out / "monday/1.png", PICTURE)
        assert "1.png was edited" in refusal(predict, flags, capsys)
    else:
        assert len(list(open_labelled(out, None, None, {}, learning=True).read([LEARN, BOTH]))) == 3
        assert "corrected labels" in refusal(predict, flags, capsys)


def test_probabilities_cost_no_second_pass(tmp_path, monkeypatch):
    model, logits, passes = tiny_model(NAMES), Predictor.logits, []
    expected = Predictor(model).probabilities(PICTURE, np.arange(3)).astype(np.float16)
    save_model(model, tmp_path / "model.keras")
    put(tmp_path / "photos/1.png", PICTURE)
    monkeypatch.setattr(Predictor, "logits", lambda self, *given: passes.append(given) or logits(self, *given))
    flags = [f"--model={tmp_path}", f"--images={tmp_path}/photos", f"--output_dir={tmp_path}/out", "--probabilities"]
    assert predict.main(flags) == 0
    assert len(passes) == 1
    np.testing.assert_array_equal(np.load(tmp_path / "out/probabilities/1.npy"), expected)
