import functools
import hashlib
import ipaddress
import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from kd_incremental.devices.startup import start_tensorflow

os.environ["CUDA_VISIBLE_DEVICES"] = ""  # The tests promise bit-identical results, which holds on the CPU.
os.environ.pop("TF_CONFIG", None)
if "PYTEST_XDIST_WORKER" in os.environ:  # Each worker has one core, and threads that wait for another's would spin.
    os.environ |= dict.fromkeys(("TF_NUM_INTRAOP_THREADS", "OPENBLAS_NUM_THREADS"), "1")
start_tensorflow()

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """Caches go to a scratch folder, and no test can reach beyond this machine."""
    resolve = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        assert host == "localhost" or ipaddress.ip_address(host).is_loopback, f"a test tried to reach {host}"
        return resolve(host, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        patch.setattr(socket, "getaddrinfo", loopback_only)
        yield


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("KD_REFERENCE_DIR")
    if not folder:
        pytest.skip("KD_REFERENCE_DIR does not name the folder with the recordings and the real data")
    return Path(folder).resolve()


@pytest.fixture(scope="module")
def small_dino(tmp_path_factory):
    """A weights file. In this module's tests, the DINOv2 encoder is small enough to fit it."""
    from tests.helpers import write_small_dino

    with pytest.MonkeyPatch.context() as patch:
        yield write_small_dino(tmp_path_factory.mktemp("dino"), patch)


@pytest.fixture
def server(tmp_path):
    """A loopback web server. `folder` holds what it serves, and `requests` the paths asked for."""
    folder, requests = tmp_path / "served", []
    folder.mkdir()

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *args):
            requests.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=folder)) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield SimpleNamespace(url=f"http://127.0.0.1:{http.server_port}", folder=folder, requests=requests)
        http.shutdown()


@pytest.fixture
def hub(tmp_path_factory, monkeypatch):
    """A Hugging Face Hub on loopback. `files` are by repository, commit and name. `main` is the newest commit.

    `refusals` has the status and the error code with which to answer for a repository and a name.
    """
    import huggingface_hub

    state = SimpleNamespace(main="a" * 40, asked=set(), files={}, refusals={})

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            repository, _, rest = self.path[1:].partition("/resolve/")
            revision, _, name = rest.partition("/")
            commit = state.main if revision == "main" else revision
            body = state.files.get((repository, commit, name), b"")
            state.asked.add(name)
            status, code = state.refusals.get((repository, name), (200, "") if body else (404, "EntryNotFound"))
            self.send_response(status)
            headers = {"X-Repo-Commit": commit, "ETag": hashlib.sha256(body).hexdigest(), "Content-Length": len(body)}
            for key, value in (headers | ({"X-Error-Code": code} if code else {})).items():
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
            huggingface_hub.hf_hub_download, endpoint=url, cache_dir=tmp_path_factory.mktemp("hub"), token=False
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
