import io
import shutil
import tarfile
import zipfile

import pytest

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import file_digest
from kd_incremental.feeding.dataset import open_dataset
from kd_incremental.reading import download
from kd_incremental.settings.config import DataConfig
from tests.helpers import write_msrc, write_voc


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


def test_archives_cannot_write_outside_their_folder(tmp_path):
    names = ["../../escaped", "a/../../../escaped", str(tmp_path / "escaped"), "link/escaped", "kept"]
    with (
        tarfile.open(tmp_path / "benchmark.tgz", "w:gz") as tar,
        zipfile.ZipFile(tmp_path / "TextonBoostSplits.zip", "w") as zip_,
    ):
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
        tar.addfile(link)
        for name in names:
            tar.addfile(tarfile.TarInfo(name), io.BytesIO())
            zip_.writestr(name, "")
    folders = [
        folder for name in ("voc", "msrc") for folder in download.unpack_found(name, tmp_path, tmp_path / "cache")
    ]
    assert [(folder / "kept").exists() for folder in folders] == [True, True]
    assert {path.parent.parent for path in tmp_path.rglob("escaped")} <= set(folders)
