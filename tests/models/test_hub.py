"""`--pretrained=hf://...`, through the real client and a Hub of our own on loopback."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from kd_incremental import reproduce, train
from kd_incremental.core.errors import InputError
from kd_incremental.models.encoders.encoder import build_encoder
from kd_incremental.models.encoders.resnet import ResNet101
from kd_incremental.models.weights import read_pretrained
from kd_incremental.settings.completion import make_config
from kd_incremental.training import steps
from tests.helpers import ROOT, quick_flags, refusal, weights_of, write_folder, write_voc

OLD, NEW = "a" * 40, "b" * 40


def weights(value):
    return safetensors.numpy.save({"conv1.weight": np.full((2, 3, 1, 1), value, np.float32)})


@pytest.fixture(autouse=True)
def two_revisions(hub):
    hub.main = OLD
    hub.files |= {("me/net", OLD, "model.safetensors"): weights(1), ("me/net", NEW, "model.safetensors"): weights(2)}


def torchvision_tensors(backbone, prefix=""):
    encoder, tensors = build_encoder(backbone, "torchvision", 16), {}
    for key, conv in encoder.convs.items():
        kernel, *norm = conv.get_weights()
        values = [kernel.transpose((2, 3, 0, 1) if conv.depthwise else (3, 2, 0, 1)).copy(), *norm]
        tensors |= zip([prefix + name for name in encoder.formats["torchvision"].names(key)], values, strict=True)
    return tensors


def read(name):
    pretrained = read_pretrained(make_config(preset="small", pretrained=name).pretrained, "resnet50")
    return pretrained.origin, pretrained.tensors["conv1.weight"].max()


def test_a_name_gives_its_revision_and_the_cache_serves_offline(hub):
    assert read("hf://me/net") == (f"hf://me/net@{OLD}", 1)
    assert read(f"hf://me/net@{NEW}") == (f"hf://me/net@{NEW}", 2)
    hub.go_offline()
    hub.files.clear()
    assert read("hf://me/net") == (f"hf://me/net@{OLD}", 1)
    with pytest.raises(InputError, match=r"no copy.*https://huggingface.co/me/other/resolve/main/model.safetensors"):
        read("hf://me/other")


def test_pickles_and_other_inputs_are_refused(hub):
    hub.files["me/pickled", OLD, "pytorch_model.bin"] = b"pickle"
    with pytest.raises(InputError, match="pickled weights are never read"):
        read("hf://me/pickled")
    hub.files["me/net", OLD, "config.json"] = json.dumps({"pretrained_cfg": {"mean": [0.5] * 3}}).encode()
    with pytest.raises(InputError, match=r"inputs with the mean \[0.5"):
        read("hf://me/net")
    assert hub.asked - {""} == {"model.safetensors", "model.safetensors.index.json", "config.json"}


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((401, "GatedRepo"), "is gated. Accept its terms at https://huggingface.co/me/net, .*HF_TOKEN.$"),
        ((403, "GatedRepo"), "is gated"),
        ((401, "RepoNotFound"), "no such repository, or it is private"),
        ((404, "RevisionNotFound"), "no such revision"),
    ],
)
def test_a_refusal_gives_its_own_advice(hub, answer, message):
    hub.refusals["me/net", "model.safetensors"] = answer
    with pytest.raises(InputError, match=message):
        read("hf://me/net")


def test_sharded_weights_are_not_called_pickles(hub):
    hub.files["me/large", OLD, "model.safetensors.index.json"] = b'{"weight_map": {}}'
    with pytest.raises(InputError, match="sharded over several files") as caught:
        read("hf://me/large")
    assert "pickle" not in str(caught.value)


def test_the_check_of_the_inputs_is_skipped_only_where_there_is_no_config(hub):
    hub.refusals["me/net", "config.json"] = (403, "")
    with pytest.raises(InputError, match=r"Could not get config\.json") as caught:
        read("hf://me/net")
    by_path = str(caught.value).partition("--pretrained=")[2].removesuffix(".")
    assert read(by_path)[1] == 1
    hub.refusals["me/net", "config.json"] = (404, "")
    assert read("hf://me/net")[1] == 1
    hub.go_offline()  # The cache has the weights, and no word on the config.
    with pytest.raises(InputError, match=r"Could not get config\.json"):
        read("hf://me/net")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("{", "damaged"),
        ("[]", "damaged"),
        ('{"pretrained_cfg": {"mean": "imagenet"}}', "damaged"),
        ('{"pretrained_cfg": {"std": [1, 1]}}', "damaged"),
        ('{"pretrained_cfg": null, "std": [1, 1, 1]}', r"with the std \[1, 1, 1\]"),
    ],
)
def test_a_config_that_does_not_confirm_the_inputs_is_refused(hub, config, message):
    hub.files["me/net", OLD, "config.json"] = config.encode()
    with pytest.raises(InputError, match=message):
        read("hf://me/net")


@pytest.mark.parametrize("name", ["hf://net", "hf:/me/net", "hf://me/net@", "hf://me/../net", "hf://me/net/file"])
def test_a_malformed_name_is_refused(hub, name):
    with pytest.raises(InputError, match="must be hf://OWNER/NAME"):
        read(name)


def test_the_later_preset_takes_its_absent_file_from_the_hub(hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = tmp_path / "checkpoints/resnet101.safetensors"
    with pytest.raises(InputError, match=f"timm/resnet101.tv_in1k/resolve/main/model.safetensors.*save it as {file}"):
        read(make_config(preset="later").pretrained)
    hub.main, hub.files["timm/resnet101.tv_in1k", NEW, "model.safetensors"] = NEW, weights(3)
    assert read(make_config(preset="later").pretrained) == (f"hf://timm/resnet101.tv_in1k@{NEW}", 3)
    file.parent.mkdir()
    file.write_bytes(weights(4))
    assert read(make_config(preset="later").pretrained) == (str(file), 4)


@pytest.mark.slow
def test_a_run_records_its_revision_and_resumes_with_it(hub, tmp_path, monkeypatch, capsys):
    hub.files["me/net", OLD, "model.safetensors"] = safetensors.numpy.save(torchvision_tensors("mobilenet_v2"))
    monkeypatch.setattr(steps, "run_updates", lambda *_: None)
    changes = {"preset": "small", "pretrained": "hf://me/net"}
    data = write_folder(tmp_path / "data", copies=1)
    flags = quick_flags(data, tmp_path / "run", **changes)
    assert train.main(flags) == 0
    assert json.loads((tmp_path / "run/config.json").read_text())["versions"]["pretrained"] == f"hf://me/net@{OLD}"
    hub.main = NEW
    assert train.main(flags) == 0
    assert "is already done" in capsys.readouterr().err


@pytest.fixture
def detr(hub, tmp_path, monkeypatch):
    """A fresh machine, whose Hub has facebook/detr-resnet-101. Returns the weights as a file of their own would be."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ResNet101, "depths", (1, 1, 1, 1))
    monkeypatch.setattr(steps, "run_updates", lambda *_: None)
    detector = torchvision_tensors("resnet101", "model.backbone.conv_encoder.model.")
    detector["model.encoder.layers.0.fc1.weight"] = np.ones((4, 2), np.float32)
    hub.files["facebook/detr-resnet-101", OLD, "model.safetensors"] = safetensors.numpy.save(detector)
    Path("checkpoints").mkdir()
    return safetensors.numpy.save(torchvision_tensors("resnet101") | {"bn1.bias": np.ones(64, np.float32)})


@pytest.mark.slow
def test_table_1_starts_without_the_authors_checkpoint_and_says_so_everywhere(detr, tmp_path, capsys):
    flags = [str(ROOT / "experiments/voc_19_1.py"), f"--data_dir={write_voc(tmp_path / 'voc')}", "--methods=ef"]
    assert reproduce.main(flags) == 0
    printed, logged = capsys.readouterr()
    assert "checkpoint is absent, so the encoder starts from the MSCOCO ResNet-101 of hf://facebook/detr" in logged
    stored = [json.loads(file.read_text()) for file in Path("checkpoints/runs").glob("*/config.json")]
    assert [config["versions"]["pretrained"] for config in stored] == [f"hf://facebook/detr-resnet-101@{OLD}"] * 2
    note = "hf://facebook/detr-resnet-101, NOT the authors"
    assert printed.count(note) == 2
    assert "NOT at the paper's settings" in printed
    page = Path("checkpoints/report/report.html").read_text()
    assert all(note in caption for caption in page.split("<figcaption>")[1:])


@pytest.mark.slow
def test_a_run_never_resumes_with_the_other_weights(detr, tmp_path, capsys):
    checkpoint, data = Path("checkpoints/deeplab_resnet_init.ckpt"), write_folder(tmp_path / "data", copies=1)
    from_hub, from_file = (quick_flags(data, name, preset="paper", scenario="joint") for name in ("hub", "file"))
    assert train.main(from_hub) == 0
    first_weights = weights_of(Path("hub/step_0"))
    checkpoint.write_bytes(detr)
    shutil.rmtree("hub/step_0")
    assert train.main(from_hub) == 0
    assert "in place of deeplab_resnet_init.ckpt, and keeps them" in capsys.readouterr().err
    np.testing.assert_array_equal(weights_of(Path("hub/step_0")), first_weights)

    assert train.main(from_file) == 0
    assert "detr" not in capsys.readouterr().out + Path("file/config.json").read_text()
    checkpoint.unlink()
    assert "which is gone, and a run never resumes with other weights" in refusal(train, from_file, capsys)


def test_without_the_checkpoint_or_the_hub_the_message_gives_both_ways(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    message = refusal(reproduce, [ROOT / "experiments/voc_19_1.py", "--data_dir=."], capsys)
    assert "MSCOCO weights are missing" in message
    assert "detr-resnet-101/resolve/main/model.safetensors" in message
    assert "DrSleep/tensorflow-deeplab-resnet" in message


@pytest.mark.parametrize(
    ("preset", "backbone", "expected"),
    [
        ("paper", "resnet50", "detr-resnet-50@1d5f47bd3bdd2c4bbfa585418ffe6da5028b4c0b"),
        ("paper", "mobilenet_v2", "imagenet"),
        ("cpu_coco", "resnet101", "deeplab_resnet_init.ckpt"),
        ("later", "resnet50", "imagenet"),
        ("small", "resnet50", "imagenet"),
        ("tiny", "resnet50", "none"),
    ],
)
def test_another_backbone_never_defaults_to_the_presets_own_file(preset, backbone, expected):
    assert Path(make_config(preset=preset, backbone=backbone).pretrained).name == expected
