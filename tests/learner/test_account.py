"""The account of a round neither flatters nor stays silent."""

import numpy as np
import pytest
from PIL import Image

from kd_incremental.learner import findings, held_out
from kd_incremental.learner.labelled import BOTH, LEARN
from kd_incremental.ridge.sketches import Fingerprint
from tests.helpers import discs, write_discs, write_pair
from tests.learner.scenes import boards, only, plate_frames, unlearnable, with_noise

CAR = ("background", "car")


def clips(stills, frames):
    rng = np.random.default_rng(0)
    return [(with_noise(rng, image, 1.5), mask) for image, mask in stills for _ in range(frames)]


def test_whole_clips_are_held_out(new_model):
    account = new_model().learn(clips(unlearnable(0, 3), 5), CAR)
    assert (account.new_images, account.scored_images, account.iou["car"] < 40) == (15, 5, True)
    assert "nearly copies" not in str(account)


def test_with_one_scene_the_account_says_what_its_score_holds_for(new_model):
    account = new_model().learn(plate_frames(0, [True] * 5), CAR)
    assert "1 of the scored images are nearly copies of learned ones" in str(account)
    assert "A score on one image means little" in str(account)


def test_a_class_that_the_scored_images_lack_is_named(new_model):
    account = new_model().learn(plate_frames(0, [True, True, False, False, False]), CAR)
    assert list(account.iou) == ["background"]
    assert "The score says nothing about car" in str(account)


def test_false_alarms_on_negatives_count_and_an_ignored_class_is_forgiven_once(new_model):
    model = new_model()
    model.learn(discs(0, 4, car=1, bike=2), (*CAR, "bike"))
    unmarked = only(discs(1, 5, car=1, bike=2))
    assert model.evaluate(unmarked, ["background"])["iou"]["background"] < 99
    assert model.learn(unmarked, ["background"]).iou["background"] < 99
    model.undo()
    cars = only(discs(1, 5, car=1, bike=2), 1)
    by_default = model.learn(cars, CAR)
    model.undo()
    assert model.learn(cars, CAR, labelled=["car"]).iou == by_default.iou


def test_photos_that_only_share_a_dark_rim_are_no_clip():
    rng = np.random.default_rng(0)
    is_inside = np.hypot(*np.mgrid[-80:80, -80:80])[..., None] < 75
    specimens = [np.kron(rng.normal(150, 6, (20, 20, 1)), np.ones((8, 8, 3))) * is_inside for _ in range(3)]
    frames = [with_noise(rng, specimen, 2) for specimen in specimens for _ in range(2)]
    assert held_out.clips_of([*map(Fingerprint.of, frames)]).tolist() == [0, 0, 1, 1, 2, 2]


def test_the_frames_of_a_clip_are_known_by_their_names_too():
    names = [
        "walk_frame_001.png",
        "walk_frame_250.png",
        "run.mp4-1_jpg.rf.a.jpg",
        "run.mp4-2_jpg.rf.b.jpg",
        "IMG_1.jpg",
        "IMG_2.jpg",
    ]
    found = held_out.clips_of([*map(Fingerprint.of, [image for image, _ in unlearnable(0, 6)], names)])
    assert found.tolist() == [0, 0, 1, 1, 2, 3]
    uses = np.array([LEARN, BOTH, LEARN, LEARN, LEARN, LEARN], object)
    assert held_out.with_whole_clips(uses, found).tolist() == [BOTH, BOTH, LEARN, LEARN, LEARN, LEARN]


def test_training_photos_that_were_saved_again_are_not_scored(new_model, tmp_path):
    pairs = unlearnable(0, 5)
    data = write_discs(tmp_path / "data", CAR, pairs[:4], pairs[4:])
    for number, (image, mask) in enumerate(pairs[:2]):
        write_pair(data, "val", f"again{number}", mask)
        (data / f"val/images/again{number}.png").unlink()
        Image.fromarray(image).save(data / f"val/images/again{number}.jpg", quality=95, subsampling=0)
    account = new_model().learn(data)
    assert (account.new_images, account.scored_images) == (4, 1)
    assert "2 held-out images are learned photos saved again" in str(account)


@pytest.mark.parametrize("from_base", [False, True])
def test_learn_and_evaluate_give_the_same_scores(new_model, tmp_path, from_base):
    import dataclasses

    import kd_incremental as kd
    from kd_incremental.models.keras_file import save_model
    from tests.helpers import tiny_model

    pairs = boards(0, 6, (400, 300))
    model = new_model()
    first = only(pairs[:2], 1), ["background", "plate"]
    if from_base:
        network = tiny_model(first[1])
        network.spec = dataclasses.replace(network.spec, working_size=140)
        save_model(network, tmp_path / "model.keras")
        kd.fit_ridge(tmp_path, first[0], output_dir=tmp_path / "base", unlabelled=[])
        model = kd.Learner(tmp_path / "model", base=tmp_path / "base")
    else:
        model.learn(*first)
    data = write_discs(tmp_path / "data", ["background", "screw"], only(pairs[2:4], 2), only(pairs[4:], 2))
    account = model.learn(data)
    assert account.iou == {name: iou for name, iou in model.evaluate(data)["iou"].items() if iou is not None}
    assert 20 < account.iou["screw"] < 99 and account.iou["background"] > 95


def test_only_a_round_that_can_harm_speaks_of_suffering(new_model):
    model = new_model()
    assert "suffered" not in str(model.learn(discs(0, 3, car=1), CAR))
    again = str(model.learn(discs(0, 3, car=1)))
    assert "suffered" not in again and "changed no label" in again
    assert "No old class seems to have suffered" in str(model.learn(discs(1, 3, car=1)))


def test_a_new_class_that_the_model_can_tell_apart_is_no_rename(new_model):
    model = new_model()
    model.learn(discs(0, 6, car=1), CAR)
    assert model.learn(discs(1, 6, sign=1), ["background", "sign"]).questions == []
    assert "Is auto a new name for it?" in str(model.learn(discs(2, 6, car=1), ["background", "auto"]))


def test_each_unusable_class_gets_its_commonest_mistake_and_advice():
    names = ["background", "missed", "eager", "twin", "good"]
    confusion = [[900, 0, 90, 0, 0], [19, 1, 0, 0, 0], [0, 0, 10, 0, 0], [1, 0, 0, 1, 8], [0, 0, 0, 0, 80]]
    scores = dict(zip(names, [10.0, 5.0, 10.0, 10.0, 91.0], strict=True))
    missed, eager, twin = findings.unusable_classes({"classes": names, "confusion": confusion}, scores)
    assert "95% of it is mistaken for background" in missed and "--threshold=missed:0.3" in missed
    assert "90% of what the model calls eager is background" in eager and "false alarms" in eager
    assert "80% of it is mistaken for good" in twin and "--merge" in twin


@pytest.mark.parametrize("names", [CAR, ("car",)])
def test_a_model_that_marks_everything_gets_no_score(new_model, names):
    pairs = [(image, np.where(mask == 1, len(names) - 1, 255)) for image, mask in discs(0, 5, car=1)]
    account = new_model().learn(pairs, names)
    assert (account.iou, "marks everything as car" in str(account), "100.0" in str(account)) == ({}, True, False)
