"""A folder of 16-bit stacks goes through `learn`, `predict` and an export, with one intensity window."""

import numpy as np
import onnxruntime
import pytest
import tifffile
from PIL import Image

import kd_incremental as kd
from kd_incremental import evaluate, export, learn, predict, train
from tests.helpers import discs, metrics_of, refusal


def stack(seed, offset=33024):
    """Three slices whose values span less than one step of the high byte, and their masks."""
    pairs = discs(seed, 3, car=1)
    return np.uint16([image[..., 0] + np.uint16(offset) for image, _ in pairs]), np.uint8([mask for _, mask in pairs])


def write_stacks(folder, seeds, **options):
    for seed in seeds:
        for kind, values in zip(("images", "masks"), stack(seed, **options), strict=True):
            (folder / kind).mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(folder / kind / f"{seed}.tif", values, imagej=True, metadata={"axes": "ZYX"})
    (folder / "classes.txt").write_text("background\ncell\n")
    return folder


@pytest.mark.slow
def test_the_first_rounds_window_serves_later_rounds_predictions_and_exports(small_dino, tmp_path, capsys):
    flag = f"--model={tmp_path}/cells"
    starting = [f"--pretrained={small_dino}", "--working_size=140"]
    assert learn.main([flag, f"--data_dir={write_stacks(tmp_path / 'monday', [0, 1])}", *starting]) == 0
    assert "Their intensity window is 330" in capsys.readouterr().err
    model = kd.Learner(tmp_path / "cells")
    account = model.learn(write_stacks(tmp_path / "friday", [2, 3]))
    assert (account.new_images, account.scored_images, account.iou["cell"] > 90) == (6, 3, True)

    write_stacks(tmp_path / "new", [4])
    assert predict.main([flag, f"--images={tmp_path}/new/images", f"--output_dir={tmp_path}/out"]) == 0
    values, truth = stack(4)
    masks = np.array([Image.open(tmp_path / f"out/4_slice_00{number}.png") for number in (1, 2, 3)])
    assert np.mean(masks == truth) > 0.99
    np.testing.assert_array_equal(model.predict(values[1]), masks[1])
    assert export.main([flag, f"--output={tmp_path}/cells.onnx"]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "cells.onnx")
    assert np.mean(session.run(["class_ids"], {"images": np.float32(values[..., None])})[0] == masks) > 0.999

    darker = f"--data_dir={write_stacks(tmp_path / 'darker', [5], offset=5000)}"
    assert "3 images have values that the intensity window does not suit" in refusal(learn, [flag, darker], capsys)
    assert learn.main([flag, darker, "--intensity=5000,5300"]) == 0


def test_a_model_of_8_bit_photos_refuses_flat_images_and_names_the_flag(new_model, tmp_path):
    model = new_model()
    model.learn(discs(0, 1, car=1), ["background", "cell"])
    for data in (write_stacks(tmp_path / "data", [1]), list(zip(*stack(1), strict=True))):
        with pytest.raises(kd.InputError, match=r"nearly flat\. --intensity"):
            model.learn(data)


def test_a_program_gives_floats_and_bands(new_model):
    pairs = [(np.dstack([0 * image, image / 999]), mask) for image, mask in discs(0, 3, car=1)]
    model = new_model()
    model.learn(pairs[:2], ["background", "roof"], bands=[4, 5, 6])
    assert np.mean(model.predict(pairs[2][0]) == pairs[2][1]) > 0.99
    assert "Their bands are 4,5,6" in str(model)


def test_a_run_keeps_its_window_too(tmp_path, capsys):
    data = f"--data_dir={write_stacks(tmp_path / 'data', [0, 1, 2])}"
    flags = ["--dataset=folder", "--preset=tiny", "--loss=ridge", "--steps_per_class=0", f"--output_dir={tmp_path}/run"]
    assert train.main([*flags, data]) == 0
    assert metrics_of(tmp_path / "run/step_0")["iou"]["cell"] > 70
    values, truth = stack(4)
    assert np.mean(kd.Learner(tmp_path / "run/step_0").predict(values[0]) == truth[0]) > 0.95
    darker = f"--data_dir={write_stacks(tmp_path / 'darker', [5], offset=5000)}"
    assert "does not suit" in refusal(evaluate, [f"--model={tmp_path}/run/step_0", darker], capsys)
