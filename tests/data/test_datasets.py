import io
import json
import runpy
import zipfile

import numpy as np
import pytest
import scipy.io
from PIL import Image

from kd_incremental import evaluate, train
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import open_dataset
from kd_incremental.settings.completion import make_config
from kd_incremental.training.plan import make_plan
from tests.helpers import PALETTE, block_mask, metrics_of, quick_flags, write_msrc, write_voc


def opened(name, folder, **settings):
    return open_dataset(DataConfig(dataset=name, data_dir=str(folder), **settings))


def objects(split):
    return {name: np.flatnonzero(row)[1:].tolist() for name, row in zip(split.ids, split.holds, strict=True)}


def test_voc_alone_warns(tmp_path, caplog):
    write_voc(tmp_path)
    assert len(opened("voc", tmp_path).train) == 20
    assert "results will be lower" in caplog.text


@pytest.mark.parametrize("place", ["benchmark_RELEASE/dataset", ".", "VOCdevkit/VOCaug/dataset", ""])
def test_voc_aug_from_any_level(tmp_path, caplog, place):
    voc, sbd, extra = write_voc(tmp_path), tmp_path / place, "sbd" if place else "aug"
    images, masks = (sbd / "img", sbd / "cls") if extra == "sbd" else (voc / "JPEGImages", voc / "SegmentationClassAug")
    images.mkdir(parents=True, exist_ok=True)
    masks.mkdir()
    Image.fromarray(PALETTE[block_mask(5)]).save(images / "extra.jpg")
    for name in ("extra", "train_01", "val_01"):
        if extra == "sbd":
            scipy.io.savemat(masks / f"{name}.mat", {"GTcls": {"Segmentation": block_mask(5)}})
            (sbd / "train.txt").write_text("train_01\nval_01\n")
            (sbd / "val.txt").write_text("extra\n")
        else:
            Image.fromarray(block_mask(5)).save(masks / f"{name}.png")
    for level in (tmp_path, voc.parent, voc):
        found = objects(opened("voc", level).train)
        assert (len(found), found["extra"], found["train_01"]) == (21, [5], [1])
    assert "lower" not in caplog.text


def test_msrc_from_any_level(tmp_path):
    root = write_msrc(tmp_path)
    for level in (tmp_path, root):
        data = opened("msrc", level)
        assert (len(data.train), len(data.val), objects(data.val)["20_2_s"]) == (42, 21, [20])
    assert set(opened("msrc", root, holdout=True).val.ids) == {f"{value}_1_s" for value in range(21)}
    for settings in ({"protocol": "disjoint"}, {"protocol": "overlapped"}, {"loss": ("mib",)}):
        with pytest.raises(InputError, match=r"needs a class named background.*'grass'"):
            make_plan(make_config(dataset="msrc", data_dir=str(root), **settings))


@pytest.mark.parametrize("name", ["voc", "msrc", "folder", "ade20k", "cityscapes"])
def test_a_wrong_folder_says_what_it_holds(tmp_path, name):
    (tmp_path / "holiday").mkdir()
    with pytest.raises(InputError, match=r"Found no .* holds holiday.*--data_dir"):
        opened(name, tmp_path)


@pytest.mark.slow
def test_ade20k(tmp_path, capsys):
    root = tmp_path / "ADEChallengeData2016"
    for split in ("training", "validation"):
        for kind in ("images", "annotations"):
            (root / kind / split).mkdir(parents=True)
        for value in (1, 100, 101, 128, 150):
            Image.fromarray(PALETTE[block_mask(value)]).save(root / f"images/{split}/ADE_{value}.jpg")
            Image.fromarray(block_mask(value)).save(root / f"annotations/{split}/ADE_{value}.png")
    names = ["wall", "screen, door", "screen, CRT screen", *(f"thing {value}" for value in range(4, 151))]
    rows = "".join(f"{value}\t0.1\t9\t1\t{name}\n" for value, name in enumerate(names, 1))
    (root / "objectInfo150.txt").write_text(f"Idx\tRatio\tTrain\tVal\tName\n{rows}")
    for scenario, sizes in (("100-50", [101, 50]), ("100-10", [101, 10, 10, 10, 10, 10]), ("50-50", [51, 50, 50])):
        plan = make_plan(make_config(dataset="ade20k", data_dir=str(tmp_path), scenario=scenario))
        assert [len(planned.step.new) for planned in plan.steps] == sizes
    flags = quick_flags(
        root, tmp_path / "run", dataset="ade20k", scenario=None, protocol="overlapped", steps_per_class=1
    )
    assert train.main(flags) == 0
    metrics = metrics_of(tmp_path / "run/step_1")
    assert metrics["classes"][:4] == ["background", "wall", "screen", "screen 3"]
    assert (metrics["train_images"], sum(metrics["confusion"][128])) == (3, 224)
    assert "value 0 is scored as a class" in capsys.readouterr().out
    assert evaluate.main([f"--model={tmp_path}/run/step_1", "--eval_background=void"]) == 0
    out = capsys.readouterr().out
    assert "left out of the scores" in out
    assert "NOT the paper's data: 5 val images of 2000" in out
    assert evaluate.main([f"--model={tmp_path}/run/step_1", "--eval_background=void", "--json"]) == 0
    without = json.loads(capsys.readouterr().out)
    assert (without["iou"]["background"], without["confusion"][1:]) == (None, metrics["confusion"][1:])
    assert sum(without["confusion"][0]) == 0 < sum(metrics["confusion"][0])


def test_cityscapes(tmp_path):
    labels = np.zeros((1024, 2048), np.uint8)
    labels[0, :34] = range(34)
    for archive, suffix, pixels in (("leftImg8bit", "", np.dstack([labels] * 3)), ("gtFine", "_labelIds", labels)):
        encoded = io.BytesIO()
        Image.fromarray(pixels).save(encoded, "PNG")
        with zipfile.ZipFile(tmp_path / f"{archive}_trainvaltest.zip", "w") as file:
            for split, city in (("train", "ulm"), ("val", "lindau"), ("test", "bonn")):
                file.writestr(
                    f"{archive}/{split}/{city}/{city}_000000_000019_{archive}{suffix}.png", encoded.getvalue()
                )
    data = opened("cityscapes", tmp_path)
    assert (list(data.train.ids), list(data.val.ids)) == (["ulm_000000_000019"], ["lindau_000000_000019"])
    image, mask = next(whole_images(data.val, np.arange(256)).as_numpy_iterator())
    v = 255
    assert mask[0, :34].tolist() == [*[v] * 7, 0, 1, v, v, 2, 3, 4, v, v, v, 5, v, *range(6, 16), v, v, 16, 17, 18]
    np.testing.assert_array_equal(image[..., 0], labels)


@pytest.mark.slow
def test_real_msrc(reference, tmp_path):
    runpy.run_path(str(reference / "data/unpack_msrc.py"))["unpack"](tmp_path)
    plan = make_plan(make_config(dataset="msrc", data_dir=str(tmp_path), scenario="15-1"))
    assert [len(planned.train) for planned in plan.steps] == [245, 17, 17, 17, 21, 18]
    assert [planned.updates for planned in plan.steps] == [16000, *[1000] * 5]
    assert len(plan.steps[-1].val) == 256


def test_real_voc_and_sbd(reference):
    data = opened("voc", reference / "data/voc")
    lines = [
        line.split() for file in (reference / "data/voc_classes").iterdir() for line in file.read_text().splitlines()
    ]
    expected = {name: sorted(map(int, values)) for name, *values in lines}
    found = objects(data.train) | objects(data.val)
    assert (len(data.train), len(data.val)) == (49, 37)
    assert found == {name: expected[name] for name in found}
