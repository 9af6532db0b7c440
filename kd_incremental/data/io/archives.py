"""Unpacking a zip or tar file into the cache."""

import gzip
import logging
import lzma
import shutil
import tarfile
import zipfile
import zlib
from pathlib import Path, PureWindowsPath
from typing import IO

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import locked, short_digest, stamp
from kd_incremental.data.io.cache_folders import CacheFolder
from kd_incremental.data.io.images import entries

log = logging.getLogger(__name__)

MAX_MEMBERS = 5_000_000
# Uncompressed masks shrink a few hundred times, but never a whole export with its photos.
MAX_RATIO = 200
_ALWAYS_ALLOWED = 1 << 30
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


def unzipped(file: Path, cache: Path) -> Path:
    """A user's zip file as a folder. Folders that only wrap the content are passed through."""
    if not zipfile.is_zipfile(file):
        raise InputError(f"--data_dir={file} is neither a folder nor a readable zip file.")
    folder = unpacked(file, cache)
    while len(inside := entries(folder)) == 1 and inside[0].is_dir() and inside[0].name not in ("train", "val"):
        folder = inside[0]
    return folder


def unpacked(file: Path, cache: Path) -> Path:
    """Unpacks it once. An interruption leaves nothing behind, and what a kill leaves is removed the next time."""
    home = cache / "unpacked" / short_digest(stamp(file))
    home.mkdir(parents=True, exist_ok=True)
    folder = home / "files"
    scratch = home / "partial"
    with locked(home / "lock"):
        if not folder.exists():
            log.info("Unpacking %s into %s", file, home)
            shutil.rmtree(scratch, ignore_errors=True)
            try:
                scratch.mkdir()
                unpack = _untar if file.suffix in (".tar", ".tgz", ".gz") else _unzip
                unpack(file, scratch)
                scratch.replace(folder)
            except (*_DAMAGE, RuntimeError, UnicodeError) as error:
                raise InputError(f"{file} is not a readable zip file or tar file ({error}).") from error
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        CacheFolder(home).note_use(file)
    return folder


def _untar(file: Path, folder: Path) -> None:
    with tarfile.open(file) as archive:
        for member in archive:
            if member.isfile() and (packed := archive.extractfile(member)):
                _write(packed, member.name, file, folder)


def _unzip(file: Path, folder: Path) -> None:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if not member.filename.endswith(("/", "\\"))]
        size = sum(member.file_size for member in members)
        if len(members) > MAX_MEMBERS or size > max(MAX_RATIO * file.stat().st_size, _ALWAYS_ALLOWED):
            raise InputError(f"{file} claims {len(members)} files of {size >> 20} MB, beyond the limits of an export.")
        if size > shutil.disk_usage(folder).free:
            raise InputError(
                f"{file} unpacks to {size >> 20} MB, more than is free in {folder.parent}. Change --cache_dir."
            )
        for member in members:
            with archive.open(member) as packed:
                _write(packed, _name_of(member), file, folder)


def _write(packed: IO[bytes], name: str, file: Path, folder: Path) -> None:
    """Every member becomes a plain file, so there is no link to follow out of `folder`."""
    path = PureWindowsPath(name)  # It knows both kinds of separator.
    if path.anchor or ".." in path.parts or not path.parts:
        raise InputError(f"{file} holds {name!r}, a path that leads outside it.")
    target = folder.joinpath(*path.parts)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as written:
            shutil.copyfileobj(packed, written)
    except (FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{file} holds {name!r} twice.") from error


def _name_of(member: zipfile.ZipInfo) -> str:
    """macOS writes UTF-8 without setting the flag for it."""
    try:
        return member.filename if member.flag_bits & 0x800 else member.filename.encode("cp437").decode("utf-8")
    except UnicodeError:
        return member.filename
