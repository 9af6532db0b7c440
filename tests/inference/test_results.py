"""What `predict` offers an inspector: thresholds, a least area, areas by class, and the photos to look at first."""

import csv

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import kd_incremental as kd
from kd_incremental import predict
from kd_incremental.inference import predictor
from kd_incremental.inference.decision import Decision
from kd_incremental.inference.uncertainty import Uncertainty
from tests.data.exports import put
from tests.helpers import discs, refusal
from tests.learner.scenes import grain_tiles


def test_a_class_is_predicted_just_where_it_reaches_its_threshold():
    logits = np.log([[0.6, 0.35, 0.05], [0.7, 0.2, 0.1], [0.3, 0.1, 0.6], [0.05, 0.05, 0.9], [0.01, 0.29, 0.7]])
    decision = Decision.of(["background", "crack", "rust"], {"Crack": 0.3, "rust": 0.8}, None)
    assert decision.channels(logits).tolist() == [1, 0, 0, 2, 0]


@pytest.mark.parametrize(("background", "filling"), [(0, 0), (None, 2)])
def test_small_objects_go_and_a_diagonal_line_is_one_object(background, filling):
    channels = np.zeros((9, 9), int)
    channels[5:, :5] = 2
    channels[range(4), range(4)] = channels[7, 2] = 1
    expected = channels.copy()
    expected[7, 2] = filling
    np.testing.assert_array_equal(Decision({}, 4, background).without_small_objects(channels), expected)


def test_a_missed_crack_is_more_uncertain_than_a_found_one_or_none():
    def uncertainty(on_crack):
        crack = np.full((100, 100), 0.01)
        crack[50:52] = on_crack
        measure = Uncertainty(background=0)
        measure.add(np.log(np.dstack([1 - crack, crack])))
        return measure.value

    assert uncertainty(0.3) > 0.5 > uncertainty(0.8) > uncertainty(0.99) == uncertainty(0.01) == 0


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 99), st.integers(1, 99))
def test_strips_are_the_whole_resize(rows, columns, height, width):
    logits = np.random.default_rng(0).normal(size=(rows, columns, 2)).astype(np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(predictor, "_LOGITS_IN_A_STRIP", 500)
        strips = [strip.logits for strip in predictor._enlarged(logits, (height, width))]
    assert max(strip.size for strip in strips) <= 500
    np.testing.assert_allclose(np.concatenate(strips), tf.image.resize(logits, (height, width)), atol=1e-4)


@pytest.fixture(scope="module")
def model(small_dino, tmp_path_factory):
    model = kd.Learner(tmp_path_factory.mktemp("model"), pretrained=small_dino, working_size=140)
    model.learn(discs(0, 4, car=1, bike=2) + discs(5, 2), ["background", "car", "a, b: c"])
    return model


def run(model, folder, photos, *flags):
    """Predicts the photos, and returns their masks and the two tables."""
    for name, photo in photos.items():
        put(folder / f"photos/{name}.png", photo)
    assert (
        predict.main([f"--model={model.path}", f"--images={folder}/photos", f"--output_dir={folder}/out", *flags]) == 0
    )
    tables = [
        [*csv.DictReader((folder / "out" / name).read_text().splitlines())] for name in ("areas.csv", "uncertainty.csv")
    ]
    return {name: np.array(Image.open(folder / f"out/{name}.png")) for name in photos}, *tables


def test_the_tables_describe_the_masks_and_rank_a_doubtful_photo_first(model, tmp_path):
    one, empty = discs(1, 1, car=1)[0][0], discs(2, 1)[0][0]
    photos = {"two": np.hstack([one, one]), "empty": empty, "faint": np.uint8(0.25 * one + 0.75 * empty)}
    masks, areas, ranking = run(model, tmp_path, photos, "--least_area=20")
    found = {(row["photo"], row["class"]): (int(row["pixels"]), int(row["objects"])) for row in areas}
    assert (len(found), found["two.png", "car"]) == (6, (np.sum(masks["two"] == 1), 2))
    assert found["empty.png", "car"] == found["two.png", "a, b: c"] == (0, 0)
    assert ranking[0]["photo"] == "faint.png"


def test_the_flags_give_what_python_gives_and_probabilities_come_in_strips(model, tmp_path, monkeypatch):
    photo = discs(1, 1, car=1, bike=2)[0][0].repeat(3, 0).repeat(3, 1)
    whole = model.probabilities(photo)
    monkeypatch.setattr(predictor, "_LOGITS_IN_A_STRIP", 20_000)
    masks, *_ = run(
        model, tmp_path, {"a": photo}, "--threshold=a, b: c:0.05,car:.99", "--least_area=9", "--probabilities"
    )
    np.testing.assert_array_equal(
        masks["a"], model.predict(photo, threshold={"a, b: c": 0.05, "car": 0.99}, least_area=9)
    )
    plain = model.predict(photo)
    assert np.sum(masks["a"] == 2) > np.sum(plain == 2) and np.sum(masks["a"] == 1) < np.sum(plain == 1)
    np.testing.assert_allclose(np.load(tmp_path / "out/probabilities/a.npy"), whole, atol=1e-3)


def test_without_the_presence_step_an_absent_class_keeps_its_probability(model, tmp_path):
    for flag in ("presence", "nopresence"):
        run(model, tmp_path / flag, {"a": discs(1, 1, car=1)[0][0]}, f"--{flag}", "--probabilities")
    lowered, kept = (
        np.load(tmp_path / flag / "out/probabilities/a.npy")[..., 2].max() for flag in ("presence", "nopresence")
    )
    assert lowered < kept / 2


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--threshold=car", "CLASS:P"),
        ("--threshold=cat:0.3", "Did you mean 'car'"),
        ("--threshold=car:30", "between 0 and 1"),
        ("--least_area=-1", "number of pixels"),
        ("--tile_size=3", "at least 32"),
    ],
)
def test_mistakes_are_named(model, tmp_path, capsys, flag, message):
    assert message in refusal(
        predict, [f"--model={model.path}", "--images=a", f"--output_dir={tmp_path}", flag], capsys
    )


def test_a_mosaic_gets_a_warning_whose_flag_finds_its_cracks(small_dino, tmp_path, capsys):
    model = kd.Learner(tmp_path / "model", pretrained=small_dino, working_size=112)
    model.learn(grain_tiles(0, [True] * 4), ["background", "crack"])
    tiles = grain_tiles(1, [True] * 4)
    photo, truth = (np.hstack([pair[part] for pair in tiles]) for part in (0, 1))

    def iou(name, *flags):
        mask = run(model, tmp_path / name, {"a": photo}, *flags)[0]["a"]
        return np.sum(mask & truth) / np.sum(mask | truth)

    shrunk = iou("shrunk")
    assert "--tile_size=112" in capsys.readouterr().err
    assert shrunk < 0.5 < 0.9 < iou("tiled", "--tile_size=112") and "--tile_size" not in capsys.readouterr().err
