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
# The largest compression ratio. Uncompressed masks shrink a few hundred times, but never an export with its photos.
MAX_RATIO = 200
_BYTES_ALLOWED_AT_ANY_RATIO = 1 << 30
_ZIP_UTF8_FLAG = 0x800
_DAMAGE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


def unzipped(file: Path, cache: Path) -> Path:
    """Unpacks a user's zip file into the cache, and returns its content's folder, below any that only wrap it."""
    if not zipfile.is_zipfile(file):
        raise InputError(f"--data_dir={file} is neither a folder nor a readable zip file.")
    folder = unpacked(file, cache)
    while True:
        inside = entries(folder)
        only_wraps = len(inside) == 1 and inside[0].is_dir() and inside[0].name not in ("train", "val")
        if not only_wraps:
            return folder
        folder = inside[0]


def unpacked(file: Path, cache: Path) -> Path:
    """Returns the cache's folder with the files of a zip or tar file, which is unpacked on first use.

    An interruption leaves nothing behind. What a killed process leaves is removed the next time.
    """
    cache_folder = cache / "unpacked" / short_digest(stamp(file))
    cache_folder.mkdir(parents=True, exist_ok=True)
    folder = cache_folder / "files"
    scratch = cache_folder / "partial"
    with locked(cache_folder / "lock"):
        if not folder.exists():
            log.info("Unpacking %s into %s", file, cache_folder)
            shutil.rmtree(scratch, ignore_errors=True)
            try:
                scratch.mkdir()
                unpack = _untar if file.suffix in (".tar", ".tgz", ".gz") else _unzip
                unpack(file, scratch)
                scratch.replace(folder)
            except (*_DAMAGE_ERRORS, RuntimeError, UnicodeError) as error:
                raise InputError(f"{file} is not a readable zip file or tar file ({error}).") from error
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        CacheFolder(cache_folder).note_use(file)
    return folder


def _untar(file: Path, folder: Path) -> None:
    """Writes the regular files of a tar file into `folder`, and skips its links and devices."""
    with tarfile.open(file) as archive:
        for member in archive:
            if member.isfile() and (packed := archive.extractfile(member)):
                _write_member(packed, member.name, file, folder)


def _unzip(file: Path, folder: Path) -> None:
    """Writes the files of a zip file into `folder`. Raises InputError if they exceed the limits or the free space."""
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if not member.filename.endswith(("/", "\\"))]
        size = sum(member.file_size for member in members)
        size_limit = max(MAX_RATIO * file.stat().st_size, _BYTES_ALLOWED_AT_ANY_RATIO)
        if len(members) > MAX_MEMBERS or size > size_limit:
            raise InputError(f"{file} claims {len(members)} files of {size >> 20} MB, beyond the limits of an export.")
        if size > shutil.disk_usage(folder).free:
            raise InputError(
                f"{file} unpacks to {size >> 20} MB, more than is free in {folder.parent}. Change --cache_dir."
            )
        for member in members:
            with archive.open(member) as packed:
                _write_member(packed, _name_of(member), file, folder)


def _write_member(packed: IO[bytes], name: str, file: Path, folder: Path) -> None:
    """Writes the member `name` of the archive `file` into `folder`.

    Every member becomes a plain file, so there is no link to follow out of `folder`.
    """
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
    """Returns a member's name, read as UTF-8 if it can be: macOS writes UTF-8 without setting the flag for it."""
    if member.flag_bits & _ZIP_UTF8_FLAG:
        return member.filename
    try:
        return member.filename.encode("cp437").decode("utf-8")
    except UnicodeError:
        return member.filename
