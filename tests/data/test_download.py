import hashlib
import io
import shutil
import tarfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import file_digest
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io import download, transfer
from kd_incremental.data.pipeline.dataset import open_dataset
from tests.helpers import write_folder, write_msrc, write_voc

CHUNK = 1 << 16


@pytest.fixture
def served_msrc(server, tmp_path, monkeypatch):
    write_msrc(tmp_path / "made")
    archives = []
    for archive in download.ARCHIVES["msrc"]:
        path = server.folder / archive.name
        shutil.make_archive(str(path.with_suffix("")), "zip", tmp_path / "made", archive.unpacks_to)
        archives.append(archive._replace(checksum=f"md5:{file_digest(path, 'md5')}"))
    monkeypatch.setitem(download.ARCHIVES, "msrc", archives)
    monkeypatch.setenv(download.MIRROR_VARIABLE, server.url)
    return DataConfig(dataset="msrc", cache_dir=str(tmp_path / "cache"))


def test_downloads_once(served_msrc, server):
    assert len(open_dataset(served_msrc).train) == 42
    assert len(server.requests) == 2
    assert len(open_dataset(served_msrc).val) == 21
    assert len(server.requests) == 2


def test_a_wrong_checksum_is_refused_and_not_kept(served_msrc, server):
    path = server.folder / "TextonBoostSplits.zip"
    good = path.read_bytes()
    path.write_bytes(good + b"x")
    with pytest.raises(InputError, match="md5 checksum is"):
        open_dataset(served_msrc)
    path.write_bytes(good)
    assert len(open_dataset(served_msrc).train) == 42


def test_a_failed_download_says_what_to_get(server, tmp_path, monkeypatch):
    monkeypatch.setenv(download.MIRROR_VARIABLE, server.url)
    with pytest.raises(
        InputError, match=r"(?s)404.*VOCtrainval_11-May-2012\.tar from http.*benchmark\.tgz.*--data_dir"
    ):
        open_dataset(DataConfig(dataset="voc", cache_dir=str(tmp_path / "cache")))


def test_each_address_is_tried_in_turn_under_one_checksum(served_msrc, server, monkeypatch):
    (server.folder / "wrong").mkdir()
    for archive in download.ARCHIVES["msrc"]:
        (server.folder / "wrong" / archive.name).write_bytes(b"a parked domain")
    sites = tuple(f"{server.url}/{place}" for place in ("gone", "wrong", ""))
    monkeypatch.setitem(download.ARCHIVES, "msrc", [a._replace(sites=sites) for a in download.ARCHIVES["msrc"]])
    monkeypatch.delenv(download.MIRROR_VARIABLE)
    assert len(open_dataset(served_msrc).train) == 42
    asked = len(server.requests)
    assert len(open_dataset(served_msrc).train) == 42
    assert len(server.requests) == asked


def test_an_archive_in_the_data_folder_serves(tmp_path):
    write_voc(tmp_path / "made")
    shutil.make_archive(str(tmp_path / "data/VOCtrainval_11-May-2012"), "tar", tmp_path / "made", "VOCdevkit")
    assert len(open_dataset(DataConfig(dataset="voc", data_dir=str(tmp_path / "data"))).val) == 20
    assert len(list((tmp_path / "data").iterdir())) == 1


@pytest.mark.parametrize("name", ["../../escaped", "a/../../../escaped", "{}/escaped", "link/escaped"])
def test_archives_cannot_write_outside_their_folder(tmp_path, name):
    with (
        tarfile.open(tmp_path / "benchmark.tgz", "w:gz") as tar,
        zipfile.ZipFile(tmp_path / "TextonBoostSplits.zip", "w") as zip_,
    ):
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
        tar.addfile(link)
        tar.addfile(tarfile.TarInfo(name.format(tmp_path)), io.BytesIO())
        zip_.writestr(name.format(tmp_path), "")
    for dataset in ("voc", "msrc"):
        if name.startswith("link"):
            (folder,) = download.unpack_found(dataset, tmp_path, tmp_path / "cache")
            assert (folder / name).is_file()
        else:
            with pytest.raises(InputError, match="leads outside"):
                download.unpack_found(dataset, tmp_path, tmp_path / "cache")
    assert [path for path in tmp_path.rglob("escaped") if path.parent.name != "link"] == []


def test_an_interrupted_unpacking_leaves_nothing_and_starts_again(served_msrc, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfileobj", mock.Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            download.unpack_found("msrc", tmp_path / "served", tmp_path / "cache")
    assert [path.name for path in tmp_path.glob("cache/unpacked/*/*") if path.name != "lock"] == []
    assert len(download.unpack_found("msrc", tmp_path / "served", tmp_path / "cache")) == 2


@pytest.fixture
def unsteady(tmp_path, monkeypatch):
    """A server of one archive. Each request takes the next of `faults`, and then they run out."""
    packed, state, ended = io.BytesIO(), SimpleNamespace(faults=[], starts=[], ranges=True), threading.Event()
    state.content = np.random.default_rng(0).bytes(5 * CHUNK)
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("content", state.content)
    whole = packed.getvalue()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if state.ranges else 0
            state.starts.append(start)
            fault = state.faults.pop(0) if state.faults else None
            if fault != "silent":
                self.send_response(206 if start else 200)
                self.send_header("Content-Length", str(len(whole) - start))
                self.send_header("Content-Range", f"bytes {start}-{len(whole) - 1}/{len(whole)}")
                self.end_headers()
                self.wfile.write(whole[start : start + CHUNK if fault else None])
            if fault in ("stall", "silent"):
                ended.wait(20)

        def log_message(self, *args):
            pass

    monkeypatch.setattr(transfer, "TIMEOUT", 1.0)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        sites, checksum = (f"http://127.0.0.1:{http.server_port}",), f"md5:{hashlib.md5(whole).hexdigest()}"
        monkeypatch.setitem(download.ARCHIVES, "msrc", [download.Archive("data.zip", sites, checksum, "content")])
        state.fetch = lambda: (download.fetch("msrc", tmp_path)[0] / "content").read_bytes()
        yield state
        ended.set()
        http.shutdown()


@pytest.mark.parametrize("ranges", [True, False])
def test_a_download_outlives_stalls_and_cuts(unsteady, ranges):
    unsteady.faults, unsteady.ranges = ["cut", "stall", "cut"], ranges
    assert unsteady.fetch() == unsteady.content
    assert unsteady.starts == [ranges * CHUNK * number for number in range(4)]


def test_a_dead_server_is_given_up_and_the_next_command_resumes(unsteady, tmp_path):
    unsteady.faults = ["cut", "silent", "silent", "silent"]
    with pytest.raises(InputError, match=r"timed out.*0\.1 MB that arrived are kept"):
        unsteady.fetch()
    assert unsteady.fetch() == unsteady.content
    assert unsteady.starts == [0, *[CHUNK] * 4]
    assert not list(tmp_path.rglob("*.part"))


def test_ctrl_c_keeps_what_arrived(unsteady, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(transfer.Bar, "advance", mock.Mock(side_effect=[None, KeyboardInterrupt]))
        with pytest.raises(KeyboardInterrupt):
            unsteady.fetch()
    assert unsteady.fetch() == unsteady.content
    assert unsteady.starts == [0, 2 * CHUNK]


def test_tfds_never_asks_cloud_storage(tmp_path, monkeypatch):
    """Every way there begins with `gcs_path`. It is replaced, so a failure here reaches no one either."""
    from tensorflow_datasets.core.utils import gcs_utils

    asked = []
    monkeypatch.setattr(gcs_utils, "gcs_path", lambda *parts: asked.append(parts) or tmp_path / "absent")
    monkeypatch.setattr(gcs_utils, "_is_gcs_disabled", False)
    config = DataConfig(dataset="folder", data_dir=str(write_folder(tmp_path / "data")), cache_dir=str(tmp_path / "c"))
    assert len(open_dataset(config).train) == len(open_dataset(config).train) == 9
    assert asked == []
