"""`--pretrained=hf://...`, through the real client and a Hub of our own on loopback."""

import functools
import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import pytest
import safetensors.numpy

from kd_incremental import train
from kd_incremental.core.errors import InputError
from kd_incremental.models.encoders.encoder import build_encoder
from kd_incremental.models.encoders.mobilenet import MobileNetV2
from kd_incremental.models.weights import read_pretrained
from kd_incremental.settings.completion import make_config
from kd_incremental.training import steps
from tests.helpers import quick_flags, write_folder

OLD, NEW = "a" * 40, "b" * 40


def weights(value):
    return safetensors.numpy.save({"conv1.weight": np.full((2, 3, 1, 1), value, np.float32)})


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """`files` are by repository, commit and name. `main` is the commit of the default branch."""
    state = SimpleNamespace(main=OLD, asked=set())
    state.files = {("me/net", OLD, "model.safetensors"): weights(1), ("me/net", NEW, "model.safetensors"): weights(2)}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            repository, _, rest = self.path[1:].partition("/resolve/")
            revision, _, name = rest.partition("/")
            commit = state.main if revision == "main" else revision
            body = state.files.get((repository, commit, name), b"")
            state.asked.add(name)
            self.send_response(200 if body else 404)
            headers = {"X-Repo-Commit": commit, "ETag": hashlib.sha256(body).hexdigest(), "Content-Length": len(body)}
            for key, value in (headers | ({} if body else {"X-Error-Code": "EntryNotFound"})).items():
                self.send_header(key, str(value))
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{http.server_port}"
        download = functools.partial(
            huggingface_hub.hf_hub_download, endpoint=url, cache_dir=tmp_path / "hub", token=False
        )
        monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
        # Before 1.0 the client reads that setting when it makes a session, which it keeps.
        forget_session = getattr(huggingface_hub.utils, "reset_sessions", lambda: None)

        def go_offline():
            monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
            forget_session()

        state.go_offline = go_offline
        yield state
        forget_session()
        http.shutdown()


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
    assert hub.asked - {""} == {"model.safetensors", "config.json"}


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


def test_a_run_records_its_revision_and_resumes_with_it(hub, tmp_path, monkeypatch, capsys):
    tensors = {}
    for key, conv in build_encoder("mobilenet_v2", "torchvision", 16).convs.items():
        kernel, *norm = conv.get_weights()
        values = [kernel.transpose((2, 3, 0, 1) if conv.depthwise else (3, 2, 0, 1)).copy(), *norm]
        tensors |= zip(MobileNetV2.formats["torchvision"].names(key), values, strict=True)
    hub.files["me/net", OLD, "model.safetensors"] = safetensors.numpy.save(tensors)
    monkeypatch.setattr(steps, "run_updates", lambda *_: None)
    changes = {"preset": "small", "pretrained": "hf://me/net"}
    data = write_folder(tmp_path / "data", copies=1)
    flags = quick_flags(data, tmp_path / "run", **changes)
    assert train.main(flags) == 0
    assert json.loads((tmp_path / "run/config.json").read_text())["versions"]["pretrained"] == f"hf://me/net@{OLD}"
    hub.main = NEW
    assert train.main(flags) == 0
    assert "is already done" in capsys.readouterr().err
