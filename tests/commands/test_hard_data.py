"""Data on which the usual settings go wrong: the right result, or a warning that names the flag."""

import json

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from kd_incremental import evaluate, export, predict, splits, train
from kd_incremental.data.config import DataConfig
from kd_incremental.data.pipeline.batches import training_batches
from kd_incremental.data.pipeline.dataset import open_dataset
from kd_incremental.experiment.reports import fonts
from kd_incremental.settings.completion import make_config
from kd_incremental.training.advice import advise
from kd_incremental.training.plan import make_plan
from tests.data.exports import WRITERS
from tests.helpers import PALETTE, ROOT, block_mask, metrics_of, quick_flags, refusal, write_folder, write_pair


def opened(folder, *spelling, **settings):
    return open_dataset(DataConfig(dataset="folder", data_dir=str(folder), **settings), spelling)


def crops(split, **options):
    settings = {"updates": range(1), "batch_size": 60, "crop_size": 33, "fill": (0, 0, 0), "seed": (0, 0)}
    return next(training_batches(split, np.arange(256, dtype=np.int32), **settings | options).as_numpy_iterator())[1]


def warnings_for(folder, caplog, **settings):
    config = make_config(dataset="folder", data_dir=str(folder), preset="tiny", crop_size=33, **settings)
    caplog.clear()
    advise(config, make_plan(config).steps[0])
    return caplog.text


def test_small_objects_get_a_warning_and_crops_of_their_own(tmp_path, caplog):
    mask = np.zeros((300, 400), np.uint8)
    mask[290:, 60:70] = 1
    write_pair(write_folder(tmp_path, ("background", "defect"), copies=0), "train", "1", mask)
    assert "defect (2%). --object_crops" in warnings_for(tmp_path, caplog)
    assert "miss" not in warnings_for(tmp_path, caplog, object_crops=0.5)
    shares = [
        np.mean((crops(opened(tmp_path).train, object_crops=share) == 1).any(axis=(1, 2))) for share in (0, 0.5, 1)
    ]
    assert shares == [pytest.approx(0, abs=0.1), pytest.approx(0.5, abs=0.2), 1]


def test_left_and_right_get_a_warning_and_can_stay_unmirrored(tmp_path, caplog):
    write_pair(
        write_folder(tmp_path, ("background", "Left_lung", "right lung"), copies=0),
        "train",
        "1",
        [[1] * 8 + [2] * 8] * 9,
    )
    assert "--nomirror" in warnings_for(tmp_path, caplog)
    assert "--nomirror" not in warnings_for(tmp_path, caplog, mirror=False)
    assert [set(crops(opened(tmp_path).train, mirror=mirror)[:, 0, 0]) for mirror in (True, False)] == [{1, 2}, {1}]


def test_a_background_under_another_name_is_not_added_beside_the_models(tmp_path, caplog):
    assert opened(write_folder(tmp_path / "a", ("bg", "bolt")), "background", "nut").train.class_names == (
        "background",
        "bolt",
    )
    assert "'bg' is taken to be the model's 'background'" in caplog.text
    assert opened(write_folder(tmp_path / "b", ("floor", "bolt")), "background", "nut").train.class_names == (
        "floor",
        "bolt",
    )
    assert "name it with --background" in caplog.text


def test_declared_greys_decide(tmp_path):
    write_folder(tmp_path, ("background: 0,0,0", "nut: 128,128,128", "bolt: 255,255,255"), copies=0)
    for value in (128, 255):
        for split in ("train", "val"):
            write_pair(tmp_path, split, str(value), [[0, value]])
    assert opened(tmp_path).train.holds.tolist() == [[True, True, False], [True, False, True]]


@pytest.mark.parametrize(("mode", "warned"), [("RGBX", True), ("RGBA", False)])
def test_a_fourth_band_of_data_gets_a_warning(tmp_path, caplog, mode, warned):
    (write_folder(tmp_path, copies=1) / "train/images/1_0.png").unlink()
    Image.new(mode, (32, 24)).save(tmp_path / "train/images/1_0.tif")
    opened(tmp_path)
    assert ("1 images have more bands" in caplog.text) == warned


def test_an_oblong_crop(capsys):
    assert "crops are square" in refusal(train, ["--crop_size=33,65"], capsys)


def test_more_images_of_known_classes_without_a_validation_split(tmp_path):
    data = write_folder(tmp_path / "data", copies=0)
    for number in range(10):
        write_pair(data, "train", str(number), block_mask(1 + number % 2))
    base = ROOT / "tests/fixtures/format_1/step_1"
    assert train.main(quick_flags(data, tmp_path / "run", scenario=None, base=base, holdout=True)) == 0
    metrics = metrics_of(tmp_path / "run/step_1")
    assert (metrics["new_classes"], metrics["updates"], metrics["train_images"] + metrics["eval_images"]) == (
        [],
        12,
        10,
    )
    assert list(opened(data).val.ids) == list(opened(data, holdout=True).val.ids)


def test_a_working_size_stays_with_the_model_and_masks_keep_the_photos_size(tmp_path, capsys):
    data, large = (
        write_folder(tmp_path / "data", ("background", "cat"), copies=0),
        np.kron(block_mask(1), np.ones((7, 7), int)),
    )
    for split in ("train", "val"):
        write_pair(data, split, split, large)
    assert (
        train.main(quick_flags(data, tmp_path / "run", scenario=None, working_size=48, loss="ridge", steps_per_class=0))
        == 0
    )
    model, metrics = f"--model={tmp_path}/run/step_0", metrics_of(tmp_path / "run/step_0")
    assert opened(data, working_size=48).train.shapes().tolist() == [[36, 48]]
    assert (np.sum(metrics["confusion"]), metrics["miou"] > 90) == (np.sum(large != 255), True)
    assert make_config(dataset="folder", base=str(tmp_path / "run/step_0")).working_size == 48
    capsys.readouterr()
    assert evaluate.main([model, f"--data_dir={data}", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == metrics
    assert predict.main([model, f"--images={data}/val/images", f"--output_dir={tmp_path}/out"]) == 0
    assert export.main([model, f"--output={tmp_path}/saved"]) == 0
    exported = tf.saved_model.load(f"{tmp_path}/saved")(PALETTE[large][None])["class_ids"][0]
    np.testing.assert_array_equal(exported, Image.open(tmp_path / "out/val.png"))
    assert np.sum(exported.numpy() == large) == np.trace(metrics["confusion"])


def test_splits_shows_what_was_read(tmp_path, capsys):
    WRITERS["coco"](tmp_path / "data")
    flags = ["--dataset=folder", f"--data_dir={tmp_path}/data"]
    assert splits.main([*flags, f"--output={tmp_path}/sheet.png"]) == 0
    out, err = capsys.readouterr()
    assert ["no", "2", "1", f"{222 / 768:.2%}"] in [line.split() for line in out.splitlines()]
    assert "Found COCO JSON" in err
    assert "3 shapes overlap" in err
    assert len(Image.open(tmp_path / "sheet.png").getcolors(10**6)) > 10
    write_pair(tmp_path / "large", "train", "1", np.kron(block_mask(1), np.ones((20, 20))))
    assert splits.main(["--dataset=folder", f"--data_dir={write_folder(tmp_path / 'large', copies=0)}"]) == 0
    assert "contact_sheet.png" in capsys.readouterr().err
    assert "outside --data_dir" in refusal(splits, [*flags, f"--output={tmp_path}/data/sheet.png"], capsys)


def test_a_font_is_found_for_a_name_or_its_lack_is_said(monkeypatch, caplog):
    other = fonts.font_manager.findfont("STIXGeneral")  # It ships with Matplotlib.
    letter = next(
        c
        for c in map(
            chr, sorted(fonts._characters(other) - fonts._characters(fonts.font_manager.findfont("DejaVu Sans")))
        )
        if c.isalpha()
    )
    monkeypatch.setattr(fonts.font_manager, "findSystemFonts", lambda: [other])
    with fonts.able_to_draw([letter, "猫"]):
        assert fonts.matplotlib.rcParams["font.family"] == ["DejaVu Sans", "STIXGeneral"]
    assert "No installed font has 猫." in caplog.text
