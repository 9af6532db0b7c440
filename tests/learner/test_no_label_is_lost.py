"""Rounds on which labels are easily lost or changed, each with its right value."""

import io

import numpy as np
import pytest
from PIL import Image

import kd_incremental as kd
from kd_incremental import edit, learn
from kd_incremental.core.classes import VOID
from tests.helpers import discs, refusal, relative_error, write_discs
from tests.learner.scenes import boards, grain_tiles, only, plate_frames, state_of

CAR, BIKE, BOTH = ("background", "car"), ("background", "bike"), ("background", "car", "bike")


def assert_same_model(first, second):
    assert first.classes == second.classes
    assert relative_error(state_of(first).weights, state_of(second).weights) < 1e-7


def labels_of(model, place=0):
    return state_of(model).statistics.records.labels_of(place)


@pytest.mark.parametrize("draw", [plate_frames, grain_tiles])
def test_new_photos_that_look_like_old_ones_erase_nothing(new_model, draw):
    names = ["background", "fault"]
    monday, tuesday = draw(0, [True] * 4), draw(1, [True, False, False, False])
    rounds, once = new_model(), new_model()
    rounds.learn(monday, names)
    account = rounds.learn(tuesday)
    once.learn(monday + tuesday, names)
    assert (account.new_images, account.returned_images) == (4, 0)
    assert_same_model(rounds, once)
    assert rounds.evaluate(draw(2, [True] * 3))["iou"]["fault"] > 70


def test_clean_frames_are_negatives_and_a_doubt_names_the_flag_that_settles_it(new_model, caplog):
    model = new_model()
    model.learn(plate_frames(0, [True, False, False]), ["background", "rust"])
    rust = state_of(model).statistics.pixels[1]
    account = model.learn(plate_frames(1, [False] * 2))
    assert (account.new_images, "negatives" in account.labels, state_of(model).statistics.pixels[1]) == (2, True, rust)
    assert "both are kept" in caplog.text and "--near_copies=same" in caplog.text
    model.undo()
    caplog.clear()
    assert model.learn(plate_frames(1, [False] * 2), near_copies="different").new_images == 2
    assert "both are kept" not in caplog.text
    assert model.learn(plate_frames(2, [False]), near_copies="same").returned_images == 1


def test_an_export_that_resizes_and_compresses_its_photos_is_recognised(new_model, tmp_path):
    pairs = boards(0, 3, (300, 200))
    model = new_model(300)
    model.learn(only(pairs, 1), ["background", "plate"])
    again = []
    for image, mask in only(pairs, 1, 2):
        Image.fromarray(image).resize((256, 256), Image.Resampling.BILINEAR).save(file := io.BytesIO(), "JPEG")
        again.append((Image.open(file), np.array(Image.fromarray(mask).resize((256, 256), Image.Resampling.NEAREST))))
    account = model.learn(again, ["background", "plate", "screw"])
    assert (account.new_images, account.relabelled_images) == (0, 3)


@pytest.mark.parametrize("cars_first", [True, False])
def test_void_over_an_object_stays_void_when_another_class_is_labelled(new_model, cars_first):
    pairs = discs(0, 4, car=1, bike=2, truck=VOID)
    cars = only(pairs, 1), CAR
    bikes = [(image, np.uint8(mask == 2)) for image, mask in pairs], BIKE
    rounds, once = new_model(), new_model()
    for each in (cars, bikes) if cars_first else (bikes, cars):
        rounds.learn(*each)
    once.learn(*((pairs, BOTH) if cars_first else (only(pairs, 2, 1), ("background", "bike", "car"))))
    assert_same_model(rounds, once)


def test_objects_that_vanish_in_shrinking_make_no_round_of_negatives(new_model, caplog):
    model = new_model()
    model.learn(only(boards(0, 2), 1), ["background", "plate"])
    account = model.learn(only(boards(1, 3), 4), ["background", "pinhole"])
    assert account.labels == "This round labels pinhole, and says nothing about plate."
    assert "removes pinhole from some masks" in caplog.text and "--working_size=1200" in caplog.text
    assert model.evaluate(only(boards(2, 2), 1), ["background", "plate"])["iou"]["plate"] > 85


def test_busy_masks_do_not_make_the_history_matter(new_model):
    rng = np.random.default_rng(0)
    pairs = [
        (image, np.where(mask == 0, 2 * rng.integers(2, size=mask.shape), mask))
        for image, mask in only(boards(0, 2, (322, 280)), 3)
    ]
    wires, both = (only(pairs, 1), ["background", "wire"]), (pairs, ["background", "wire", "grain"])
    forgot, wires_once, late, both_once = (new_model(322) for _ in range(4))
    for model, given in ((forgot, both), (wires_once, wires), (late, wires), (both_once, both)):
        model.learn(*given)
    forgot.forget("grain")
    late.learn(only(pairs, 2), ["background", "grain"])
    account = late.learn(*wires)
    assert_same_model(forgot, wires_once)
    assert_same_model(late, both_once)
    assert (account.relabelled_images, account.suffered, "suffered" in str(account)) == (0, [], False)


@pytest.mark.parametrize("strokes", [False, True])
def test_strokes_of_a_second_sitting_join_the_first_unless_they_are_to_replace_them(new_model, strokes):
    ((image, mask),) = discs(0, 1, car=1, bike=2)
    rows = np.arange(64)[:, None] % 8
    first, second, both = (np.where(np.isin(rows, drawn), mask, VOID) for drawn in ([0], [4], [0, 4]))
    sittings, once = new_model(), new_model()
    sittings.learn([(image, first)], BOTH, strokes=strokes)
    sittings.learn([(image, second)], strokes=strokes)
    once.learn([(image, both)], BOTH, strokes=strokes)
    assert_same_model(sittings, once)
    sittings.learn([(image, second)], strokes=strokes, replace=True)
    np.testing.assert_array_equal(labels_of(sittings), second)


def test_a_model_keeps_the_constants_that_it_was_made_with(new_model, monkeypatch):
    from kd_incremental.models import encoders

    model = new_model()
    model.learn(discs(0, 2, car=1, bike=2), BOTH)
    before = state_of(model)
    entry = encoders.ENCODERS["dinov2_small"]
    other = entry._replace(ridge_with_pixel_stage=entry.ridge_with_pixel_stage._replace(penalty=9.0))
    monkeypatch.setitem(encoders.ENCODERS, "dinov2_small", other)
    kd.Learner(model.path).learn(discs(0, 2, car=1, bike=2))
    np.testing.assert_array_equal(state_of(model).weights, before.weights)


def test_a_damaged_header_and_a_missing_network_are_named(new_model, tmp_path, capsys):
    model = new_model()
    model.learn(discs(0, 1, car=1), CAR)
    model.rename("car", "auto")
    flag = f"--model={model.path}"
    data = bytearray((model.path / "state_2.npz").read_bytes())
    data[data.index(b"}", data.index(b"'shape'"))] = ord("(")
    (model.path / "state_2.npz").write_bytes(data)
    assert "state_2.npz is damaged" in refusal(edit, [flag], capsys)
    assert edit.main([flag, "--undo"]) == 0
    assert model.classes == list(CAR)
    (model.path / "network.keras").unlink()
    data_flag = f"--data_dir={write_discs(tmp_path / 'data', CAR, discs(1, 1, car=1))}"
    assert "network.keras is missing" in refusal(learn, [flag, data_flag], capsys)
    with pytest.raises(kd.InputError, match=r"network\.keras is missing"):
        kd.Learner(model.path).predict(discs(1, 1, car=1)[0][0])
