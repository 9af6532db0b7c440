"""A tar file as `--data_dir`, which is how Supervisely delivers a project."""

import io
import shutil
import tarfile
import zipfile
from pathlib import Path

import pytest

from kd_incremental.core.errors import InputError
from kd_incremental.data.io import archives
from tests.data.exports import WRITERS
from tests.data.test_layouts import assert_scene, source_of


def write_tar(path, members, mode="w"):
    """Each member is a file's bytes, or a link's type and target."""
    with tarfile.open(path, mode) as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, bytes):
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
            else:
                member.type, member.linkname = content
                archive.addfile(member)
    return path


def unpack(file):
    folder = archives.unpacked_export(file, file.parent / "cache")
    assert not any(path.is_symlink() for path in folder.rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", ["tar", "gztar", "bztar", "xztar"])
def test_a_project_is_read_from_a_tar_file_of_any_name(tmp_path, kind):
    WRITERS["supervisely"](tmp_path / "project/nuts")
    packed = Path(shutil.make_archive(str(tmp_path / "packed"), kind, tmp_path / "project"))
    assert_scene(source_of(packed))
    assert_scene(source_of(packed.rename(tmp_path / "download")))


def test_a_tar_file_that_ends_with_a_zip_file_is_not_taken_for_that(tmp_path):
    inner = io.BytesIO()
    with zipfile.ZipFile(inner, "w") as archive:
        archive.writestr("other", "")
    members = {"a": b"1", "b.zip": inner.getvalue()}
    assert unpack(write_tar(tmp_path / "a.tar", members)) == members


def test_no_member_leads_outside(tmp_path, caplog):
    (tmp_path / "secret").write_text("secret")
    members = {
        "a": b"1",
        "copy": (tarfile.LNKTYPE, "a"),
        "hard": (tarfile.LNKTYPE, str(tmp_path / "secret")),
        "soft": (tarfile.SYMTYPE, str(tmp_path)),
        "soft/escaped": b"2",
    }
    assert unpack(write_tar(tmp_path / "links.tar", members)) == {"a": b"1", "copy": b"1", "soft/escaped": b"2"}
    assert "Skipping hard, soft" in caplog.text
    for number, name in enumerate(["../escaped", "a/../../escaped", str(tmp_path / "escaped")]):
        with pytest.raises(InputError, match="leads outside"):
            unpack(write_tar(tmp_path / f"{number}.tar", {name: b""}))
    assert [path.parent.name for path in tmp_path.rglob("escaped")] == ["soft"]


@pytest.mark.parametrize(("mode", "kept"), [("w", 700), ("w", 1536), ("w", 1600), ("w:gz", -6), ("w:bz2", -6)])
def test_a_file_that_is_cut_short_is_refused(tmp_path, mode, kept):
    file = write_tar(tmp_path / "a.tar", {"a": b"1" * 1000, "b": b"2"}, mode)
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(InputError, match="readable zip file or tar file"):
        unpack(file)


def test_the_limits_of_a_zip_file_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_BYTES_ALLOWED_AT_ANY_RATIO", 100_000)
    copies = {f"copy{number}": (tarfile.LNKTYPE, "a") for number in range(3)}
    for name, members in (("large", {"a": bytes(1_000_000)}), ("copies", {"a": bytes(40_000), **copies})):
        with pytest.raises(InputError, match="beyond the limits"):
            unpack(write_tar(tmp_path / name, members, "w:bz2"))
    monkeypatch.setattr(archives, "MAX_MEMBERS", 1)
    with pytest.raises(InputError, match="claims 2 files"):
        unpack(write_tar(tmp_path / "many", {"a": b"", "b": b""}))
