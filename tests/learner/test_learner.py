"""`learn` and `edit` on DINOv2, and that nothing is lost."""

import errno
import json
import os
import shutil
import threading

import numpy as np
import pytest

import kd_incremental as kd
from kd_incremental import edit, evaluate, learn
from kd_incremental.learner.folder import ModelFolder
from tests.helpers import discs, finish, refusal, relative_error, start_python, write_discs

NAMES = ("background", "car", "bike")
MONDAY = discs(0, 10, car=1, bike=2)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def weights(model):
    return ModelFolder(model.path).read().weights


@pytest.fixture(scope="module")
def first(small_dino, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    flags = [f"--model={folder}/parts", f"--pretrained={small_dino}", "--working_size=140"]
    assert learn.main([*flags, f"--data_dir={write_discs(folder / 'data', NAMES, MONDAY)}"]) == 0
    return folder / "parts"


@pytest.fixture
def model(first, tmp_path):
    return kd.Learner(shutil.copytree(first, tmp_path / "copy"))


def test_untidy_rounds_end_with_the_model_of_one(model, small_dino, tmp_path):
    """The scored fifth is learned too, and a round says nothing about the classes that it does not label."""
    untidy = kd.Learner(tmp_path / "untidy", pretrained=small_dino, working_size=140)
    assert untidy.learn(iter(discs(0, 1, car=1, bike=0)), ["bg", "auto"]).iou == {}
    untidy.learn(discs(0, 10, car=1, bike=0), ["Background", "AUTO"])
    account = untidy.learn(discs(0, 10, car=0, bike=1), ["bg", "bike"])
    assert str(account).startswith("This round labels bike, and says nothing about auto.")
    assert (account.new_classes, account.new_images, account.relabelled_images) == (["bike"], 0, 10)
    untidy.rename("auto", "car")
    assert untidy.classes == model.classes == list(NAMES)
    assert relative_error(weights(untidy), weights(model)) < 1e-6


def test_a_known_photo_is_corrected_and_not_scored_wherever_the_export_puts_it(model, tmp_path):
    corrected = discs(0, 2, car=2, bike=1)
    account = model.learn(write_discs(tmp_path / "v2", NAMES, discs(1, 2, car=1, bike=2), corrected))
    assert (account.new_images, account.relabelled_images, account.scored_images) == (2, 2, 0)


def test_a_photo_that_comes_twice_counts_once_and_near_frames_of_one_round_stay_apart(model):
    (image, cars), (_, bikes) = discs(1, 1, car=1, bike=0)[0], discs(1, 1, car=0, bike=2)[0]
    frames = [(np.where(np.arange(64)[:, None, None] == row, image ^ 1, image), cars) for row in range(3)]
    assert model.learn([(image, cars), *frames, (image, bikes), (image ^ 1, cars)]).new_images == 5
    assert ModelFolder(model.path).read().statistics.records.images_of(3) == [15, 15, 11]


def test_labelled_leaves_the_other_drawn_classes_as_they_were_and_255_is_no_object(model):
    rough = [(image, np.where(np.roll(mask, 9, 0) * (mask == 0) == 2, 2, mask)) for image, mask in MONDAY[:2]]
    assert model.learn(rough, labelled=["car"]).relabelled_images == 0
    with pytest.raises(kd.InputError, match="only 0 and 255"):
        model.learn(discs(1, 2, car=255))


def test_a_rename_is_suspected_on_returning_photos_too(model):
    assert "--merge=car,auto:auto" in str(model.learn(discs(0, 2, car=1, bike=0), ["background", "auto"]))


def test_evaluate_scores_every_image_of_an_export_without_splits(model, tmp_path, capsys):
    test = write_discs(tmp_path / "test", NAMES, discs(1, 6, car=1, bike=2))
    assert evaluate.main([f"--model={model.path}", f"--data_dir={test}", "--json"]) == 0
    printed = capsys.readouterr()
    assert "Found" in printed.err and "held out" not in printed.err
    scores = json.loads(printed.out)
    assert (scores["eval_images"], scores["miou"] > 70, scores) == (6, True, model.evaluate(discs(1, 6, car=1, bike=2)))


def test_an_export_that_lost_its_labels_erases_nothing_unless_it_is_meant(model):
    before, empty = contents(model.path), discs(0, 3, car=0, bike=0)
    with pytest.raises(kd.InputError, match="erase the labels of 3 images"):
        model.learn(empty)
    assert contents(model.path) == before
    assert model.learn(empty, labelled=["bike"]).relabelled_images == 3
    assert ModelFolder(model.path).read().statistics.records.images_of(3) == [10, 10, 7]
    model.undo()
    assert contents(model.path) == before


def test_a_bad_export_changes_nothing_and_starts_nothing(model, small_dino, tmp_path, capsys):
    data, before = write_discs(tmp_path / "bad", NAMES, discs(1, 4, car=1)), contents(model.path)
    (data / "train/images/3.png").write_bytes(b"oops")
    for path in (model.path, tmp_path / "new"):
        assert "3.png" in refusal(
            learn, [f"--model={path}", f"--data_dir={data}", f"--pretrained={small_dino}"], capsys
        )
    assert (contents(model.path), (tmp_path / "new").exists()) == (before, False)
    assert "Nothing there is overwritten" in refusal(learn, [f"--model={data}", f"--data_dir={data}"], capsys)
    assert "hold only for" in refusal(
        learn, [f"--model={model.path}", f"--data_dir={data}", "--working_size=99"], capsys
    )


@pytest.mark.parametrize("failing", range(5))
def test_a_full_disk_leaves_the_model_as_it_was_or_wholly_changed(model, monkeypatch, failing):
    calls, fsync = iter(range(99)), os.fsync

    def full(descriptor):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    before = contents(model.path)
    monkeypatch.setattr(os, "fsync", full)
    failed = edit.main([f"--model={model.path}", "--forget=bike"])
    assert contents(model.path) == before if failed else model.classes == ["background", "car"]
    assert bool(failed) == (failing in (0, 2))


@pytest.mark.parametrize("replacing", [0, 1])
def test_a_kill_leaves_it_as_it_was_and_an_edit_needs_no_tensorflow(model, replacing):
    code = f"""
import os, sys, kd_incremental as kd
calls, replace = iter(range(9)), os.replace
os.replace = lambda *a: os._exit(9 + ("tensorflow" in sys.modules)) if next(calls) == {replacing} else replace(*a)
kd.Learner(sys.argv[1]).forget("bike")
"""
    finish(start_python("-c", code, model.path), 9)
    assert model.classes == list(NAMES)
    model.rename("car", "auto")
    assert sorted(contents(model.path)) == [
        ".learner.lock",
        "model.json",
        "network.keras",
        "state_1.npz",
        "state_2.npz",
    ]


def test_a_second_writer_is_refused_and_a_reader_never_sees_half_a_change(model):
    with ModelFolder(model.path).writing(), pytest.raises(kd.InputError, match=r"Another process is changing .*copy"):
        model.forget("car")
    names = ["car", *(f"name {number}" for number in range(12))]
    writer = threading.Thread(target=lambda: [*map(kd.Learner(model.path).rename, names, names[1:])])
    before = weights(model)
    writer.start()
    while writer.is_alive():
        seen = ModelFolder(model.path).read()
        assert seen.names[1] == names[len(seen.history) - 1]  # Its name and its history are of one change.
        np.testing.assert_allclose(seen.weights, before)
    assert model.classes[1] == names[-1]
    for _ in range(3):
        model.undo()
    assert model.classes[1] == names[-4]
    with pytest.raises(kd.InputError, match="only its last 3"):
        model.undo()


def test_edit_takes_names_with_commas_and_colons_and_refuses_mistakes(model, capsys):
    flag = f"--model={model.path}"
    for change in ("--rename=car:a, b: c", "--merge=a, b: c,bike:d:e"):
        assert edit.main([flag, change]) == 0
    assert "merged a, b: c, bike into d:e" in capsys.readouterr().out
    assert model.classes == ["background", "d:e"]
    mistakes = {"--rename=x:y": "unknown class 'x'", "--rename=d:e:background": "already", "--rename=d:e:": "cannot be"}
    for change, message in (
        mistakes | {"--forget=background": "cannot be one", "--merge=d:e:f": "two classes"}
    ).items():
        assert message in refusal(edit, [flag, change], capsys)


def test_a_damaged_state_is_named_and_undo_goes_back_past_it(model):
    model.rename("car", "auto")
    (model.path / "state_2.npz").write_bytes(b"oops")
    with pytest.raises(kd.InputError, match=r"state_2\.npz is damaged.*--undo"):
        model.predict(MONDAY[0][0])
    assert edit.main([f"--model={model.path}", "--undo"]) == 0
    assert model.classes == list(NAMES)
