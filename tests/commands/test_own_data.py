"""Adding classes to a stored model, then predicting with it and exporting it."""

import dataclasses
import json
import os
import shutil

import numpy as np
import pytest
from PIL import Image

import kd_incremental as kd
from kd_incremental import evaluate, export, predict, train
from kd_incremental.models.deeplab.model import DeepLab
from kd_incremental.models.keras_file import save_model
from kd_incremental.settings.completion import make_config
from kd_incremental.training.plan import make_plan
from kd_incremental.training.students import make_student
from tests.helpers import (
    PALETTE,
    ROOT,
    block_mask,
    finish,
    metrics_of,
    quick_flags,
    random_batch,
    refusal,
    relative_error,
    start_python,
    tiny_model,
    write_folder,
)

STORED = ROOT / "tests/fixtures/format_1"
BASE = STORED / "step_1"


def test_a_stored_run_of_format_1_opens_and_evaluates(tmp_path, capsys):
    assert kd.load_model(BASE).class_names == ["background", "dog", "cat", "bird"]
    for step in ("step_0", "step_1"):
        assert evaluate.main([f"--model={STORED / step}", f"--data_dir={write_folder(tmp_path)}", "--json"]) == 0
        metrics, stored = json.loads(capsys.readouterr().out), metrics_of(STORED / step)
        assert metrics.keys() >= stored.keys()
        assert metrics["iou"] == pytest.approx(stored["iou"], abs=0.2)


def test_classes_are_matched_by_name_round_after_round(tmp_path, capsys):
    new = write_folder(tmp_path / "new", ("fish", "Background", "CAT", "bird"), values=(1, 2))
    config = make_config(dataset="folder", data_dir=str(new), base=str(BASE))
    plan, teacher, images = make_plan(config), kd.load_model(BASE), random_batch(2)[0]
    student = make_student(config, plan, plan.steps[0], teacher, None)
    assert relative_error(student(images)[..., :4], teacher(images)) < 1e-6

    assert train.main(quick_flags(new, tmp_path / "first", base=BASE, scenario=None, preset=None)) == 0
    assert "not measured" in capsys.readouterr().out
    metrics = metrics_of(tmp_path / "first/step_1")
    assert (metrics["classes"], metrics["new_classes"]) == (["background", "dog", "cat", "bird", "fish"], ["fish"])
    assert [name for name, value in metrics["iou"].items() if value is None] == ["dog", "bird"]
    assert np.sum(metrics["confusion"], axis=1)[:4].tolist() == [3 * 224, 0, 3 * 224, 0]

    newer = write_folder(tmp_path / "newer", ("background", "owl", "fox"))
    flags = quick_flags(newer, tmp_path / "second", base=tmp_path / "first/step_1", scenario=None, loss="mib")
    assert train.main(flags) == 0
    classes = kd.load_model(tmp_path / "second/step_1").spec.classes
    assert [(item.name, item.id) for item in classes[4:]] == [("fish", 4), ("owl", 5), ("fox", 6)]
    assert len({item.color for item in classes}) == 7


def test_a_base_must_fit(tmp_path, capsys):
    data = write_folder(tmp_path / "data")
    for changes, message in (
        ({"scenario": "2-1"}, "but step 0 of --scenario=2-1 has"),
        ({"backbone": "resnet50"}, "differs from tiny"),
    ):
        assert message in refusal(train, quick_flags(data, tmp_path / "run", base=BASE, **changes), capsys)


def test_predict_writes_the_data_sets_ids(tmp_path, capsys):
    images, out = tmp_path / "images", tmp_path / "out"
    images.mkdir()
    Image.fromarray(PALETTE[block_mask(2)]).save(images / "a dog.BMP")
    (images / "broken.png").write_bytes(b"no")
    flags = [f"--model={STORED}/step_0", f"--images={images}"]
    assert predict.main([*flags, f"--output_dir={out}"]) == 2
    assert "1 of 2 images could not be read" in capsys.readouterr().err
    mask, overlay = Image.open(out / "a dog.png"), Image.open(out / "a dog_overlay.png")
    # The model learned dog as its channel 1, and the data calls it 2.
    assert (mask.mode, mask.size, mask.getpixel((14, 11)), mask.getpixel((30, 22))) == ("P", (32, 24), 2, 0)
    assert mask.convert("RGB").getpixel((14, 11)) == overlay.getpixel((14, 11)) == (0, 128, 0)
    assert "could overwrite" in refusal(predict, [*flags, f"--output_dir={images}"], capsys)
    (images / "broken.png").rename(images / "a dog_overlay.jpg")
    assert "would both be written" in refusal(predict, [*flags, f"--output_dir={out}"], capsys)


def test_predict_replaces_only_its_own_files(tmp_path, capsys):
    data = write_folder(tmp_path, copies=1)
    truth, flags = (data / "val/masks/1_0.png").read_bytes(), [f"--model={BASE}", f"--images={data}/val/images"]
    assert "not an earlier prediction" in refusal(predict, [*flags, f"--output_dir={data}/val/masks"], capsys)
    assert (data / "val/masks/1_0.png").read_bytes() == truth
    (data / "val/images/notes.txt").touch()
    assert [predict.main([*flags, f"--output_dir={data}/out"]) for _ in range(2)] == [0, 0]
    assert "skipping notes.txt" in capsys.readouterr().err


def test_evaluate_needs_no_training_images_and_says_what_it_leaves_out(tmp_path, capsys):
    data = write_folder(tmp_path / "data", ("background", "cat", "dogs"))
    shutil.rmtree(data / "train")
    assert evaluate.main([f"--model={BASE}", f"--data_dir={data}", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["eval_images"] == 3
    assert "Leaving out 3 of 6 images, which hold a class that the model does not know (dogs)" in err
    assert "Found no train images" in refusal(train, quick_flags(data, tmp_path / "run"), capsys)


def test_a_folder_whose_name_is_not_utf_8(tmp_path):
    data = write_folder(tmp_path / os.fsdecode(b"donn\xe9es"), ("background", "owl"))
    assert train.main(quick_flags(data, tmp_path / "run", base=BASE, scenario=None)) == 0
    assert evaluate.main([f"--model={tmp_path}/run/step_1"]) == 0


@pytest.mark.slow
def test_an_export_runs_without_this_package(tmp_path, capsys):
    flags = [f"--model={STORED}/step_0", f"--output={tmp_path}/saved"]
    assert export.main(flags) == 0
    assert "exists already" in refusal(export, flags, capsys)
    images = PALETTE[np.stack([block_mask(1, (25, 40)), block_mask(2, (25, 40))])]
    np.save(tmp_path / "images.npy", images)
    code = """
import sys, numpy as np, tensorflow as tf
sys.modules["kd_incremental"] = None
model, images = tf.saved_model.load("saved"), np.load("images.npy")
assert model.signatures["serving_default"](images=tf.constant(images[:1, :7]))["class_ids"].shape == (1, 7, 40)
np.savez("out.npz", **{key: np.array(value.numpy().tolist()) for key, value in model(images).items()})
"""
    finish(start_python("-c", code, cwd=tmp_path, env={"PYTHONPATH": ""}))
    out = np.load(tmp_path / "out.npz")
    assert out["class_names"].tolist() == [b"background", b"cat", b"dog"]
    assert out["class_ids"][:, 11, 14].tolist() == [1, 2]
    odds = np.exp(np.asarray(kd.load_model(STORED / "step_0")(images), np.float64)[..., [0, 2, 1]])
    np.testing.assert_allclose(out["probabilities"], odds / odds.sum(axis=-1, keepdims=True), atol=1e-5)


def test_a_base_of_another_protocol_gets_a_warning(tmp_path, caplog):
    data = write_folder(tmp_path / "data")
    save_model(DeepLab(dataclasses.replace(tiny_model().spec, protocol="overlapped")), tmp_path / "model.keras")
    for base, theirs in ((tmp_path, "overlapped"), (STORED / "step_0", "sequential")):
        for ours in ("disjoint", "overlapped"):
            caplog.clear()
            make_plan(make_config(dataset="folder", data_dir=str(data), base=str(base), scenario="2-1", protocol=ours))
            differ = (theirs == "overlapped") != (ours == "overlapped")
            assert (f"--protocol={theirs}, and this run is {ours}" in caplog.text) == differ
