"""Second rounds that once went wrong without a word, each with its right value."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image

import kd_incremental as kd
from kd_incremental import edit, predict, train
from tests.helpers import ROOT, discs, metrics_of, write_discs

pytestmark = pytest.mark.slow

CAR, BIKE = ("background", "car"), ("background", "car", "bike")
TRUCK, VAN = ("background", "car", "truck"), ("background", "car", "van")


def as_jpeg(pairs):
    def again(image):
        Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=90)
        return np.asarray(Image.open(file))

    return [(again(image), mask) for image, mask in pairs]


UNLABELLED, LABELLED = discs(0, 30, car=1, bike=0), discs(0, 30, car=1, bike=2)
# The first round and its classes; the second and its classes; what the test images show; the least IoU of each class.
CASES = {
    "declared, then labelled": (UNLABELLED, BIKE, LABELLED, BIKE, {"car": 1, "bike": 2}, 80),
    "corrected": (
        discs(0, 22, car=1, truck=1) + discs(0, 30, car=1, truck=2)[22:],
        *(TRUCK, discs(0, 30, car=1, truck=2), TRUCK, {"car": 1, "truck": 2}, 85),
    ),
    "was background": (discs(0, 60, car=1, bike=0), CAR, discs(1, 15, car=1, bike=2), BIKE, {"car": 1, "bike": 2}, 75),
    "saved again": (UNLABELLED, CAR, as_jpeg(LABELLED), BIKE, {"car": 1, "bike": 2}, 83),
    "negatives": (discs(0, 30, car=1), CAR, discs(1, 30, sign=0), CAR, {"car": 1, "sign": 0}, 80),
    "split": (discs(0, 30, car=1, van=1), CAR, discs(0, 30, car=1, van=2), VAN, {"car": 1, "van": 2}, 85),
}


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    """A `tiny` network that was trained on cars alone, as a first round's would be."""
    folder = tmp_path_factory.mktemp("encoder")
    data = write_discs(folder / "data", CAR, discs(5, 30, car=1), discs(6, 1, car=1))
    flags = ["--dataset=folder", "--preset=tiny", "--steps_per_class=40", "--working_size=64", "--loss=ridge"]
    assert train.main([*flags, f"--data_dir={data}", f"--output_dir={folder}/run"]) == 0
    return kd.load_model(folder / "run/step_0")


def first_round(encoder, folder, pairs, names):
    folder.mkdir()
    (encoder.grow(names[2:]) if names[2:] else encoder).save(folder / "model.keras")
    kd.fit_ridge(folder, pairs, output_dir=folder / "step", unlabelled=[])
    return folder / "step"


@pytest.mark.parametrize("case", CASES)
def test_the_second_round_comes_right_in_learn_and_in_train(encoder, tmp_path, case):
    first, old, second, new, shown, least = CASES[case]
    base = first_round(encoder, tmp_path / "first", first, old)
    data, model = (
        write_discs(tmp_path / "data", new, second, discs(2, 10, **shown)),
        kd.Learner(tmp_path / "m", base=base),
    )
    account = model.learn(data)
    assert min(model.evaluate(data)["iou"].values()) >= least
    assert account.returned_images == (0 if case in ("was background", "negatives") else 30)
    flags = ["--dataset=folder", "--loss=ridge", f"--data_dir={data}", f"--base={base}", f"--output_dir={tmp_path}/run"]
    assert train.main(flags) == 0
    assert metrics_of(tmp_path / "run/step_1")["iou"] == pytest.approx(model.evaluate(data)["iou"], abs=0.05)


def test_a_renamed_class_gets_a_question_whose_command_mends_it(encoder, tmp_path):
    model = kd.Learner(tmp_path / "my model", base=first_round(encoder, tmp_path / "first", discs(0, 20, car=1), CAR))
    account = str(model.learn(discs(1, 20, car=1), ["background", "vehicle"]))
    assert "car may have suffered" in account
    assert f"edit '--model={model.path}' --merge=car,vehicle:vehicle" in account
    assert edit.main([f"--model={model.path}", "--merge=car,vehicle:vehicle"]) == 0
    assert model.classes == ["background", "vehicle"]
    assert model.evaluate(discs(2, 10, car=1))["iou"]["vehicle"] >= 85


@pytest.mark.parametrize(("flag", "truck"), [("--merge=car,truck:car", 1), ("--forget=truck", 0)])
def test_merging_and_forgetting_give_the_model_of_those_labels(encoder, tmp_path, flag, truck):
    base = first_round(encoder, tmp_path / "first", discs(0, 20, car=1, truck=2), TRUCK)
    assert edit.main([f"--model={tmp_path}/m", f"--base={base}", flag]) == 0
    direct = kd.Learner(first_round(encoder, tmp_path / "direct", discs(0, 20, car=1, truck=truck), CAR))
    model, test = kd.Learner(tmp_path / "m"), discs(2, 10, car=1, truck=truck)
    np.testing.assert_allclose(model.probabilities(test[0][0]), direct.probabilities(test[0][0]), atol=1e-4)
    assert (model.classes, model.evaluate(test)["iou"]["car"] >= 85) == (list(CAR), True)


def test_python_gives_the_commands_mask_at_the_working_size(encoder, tmp_path):
    step = first_round(encoder, tmp_path / "first", LABELLED[:8], BIKE)
    photo = Image.fromarray(discs(3, 1, car=1, bike=2)[0][0]).resize((300, 260))
    photo.save(tmp_path / "photo.png")
    assert predict.main([f"--model={step}", f"--images={tmp_path}/photo.png", f"--output_dir={tmp_path}/out"]) == 0
    model, written = kd.Learner(step), np.asarray(Image.open(tmp_path / "out/photo.png"))
    assert set(np.unique(written)) == {0, 1, 2}
    for image in (photo, np.asarray(photo), tmp_path / "photo.png", photo.convert("RGBA")):
        np.testing.assert_array_equal(model.predict(image), written)
    np.testing.assert_array_equal(model.probabilities(photo).argmax(axis=-1), written)
    with pytest.raises(kd.InputError, match="--base="):
        model.rename("car", "auto")


def test_a_base_of_format_2_is_learner_folder_and_says_what_it_cannot_do(tmp_path, caplog):
    from tests.release.record import write_small_data

    shutil.unpack_archive(ROOT / "tests/fixtures/format_2.tar.xz", tmp_path)
    model = kd.Learner(tmp_path / "m", base=tmp_path / "ridge/step_0")
    account = model.learn(write_small_data(tmp_path / "old", ("background", "cat", "dog")))
    assert account.returned_images > 0 == account.new_images
    assert "format 2, which did not remember labels" in caplog.text
    assert "cannot be corrected" in str(model)
