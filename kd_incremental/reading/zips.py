"""A zip file as `--data_dir`."""

import logging
import lzma
import shutil
import zipfile
import zlib
from pathlib import Path, PureWindowsPath

import filelock

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import short_digest, stamp
from kd_incremental.reading.cache_folders import CacheFolder
from kd_incremental.reading.images import entries

log = logging.getLogger(__name__)

MAX_MEMBERS = 5_000_000
# Uncompressed masks shrink a few hundred times, but never a whole export with its photos.
MAX_RATIO, _ALWAYS_ALLOWED = 200, 1 << 30


def unzipped(file: Path, cache: Path) -> Path:
    """Unpacks it into the cache, once. Folders that only wrap the content are passed through."""
    home = cache / "unpacked" / short_digest(stamp(file))
    home.mkdir(parents=True, exist_ok=True)
    folder, scratch = home / "files", home / "partial"
    with filelock.FileLock(home / "lock"):
        if not folder.exists():
            log.info("Unpacking %s into %s", file, home)
            shutil.rmtree(scratch, ignore_errors=True)
            try:
                _unpack(file, scratch)
                scratch.replace(folder)
            except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, UnicodeError) as error:
                raise InputError(f"--data_dir={file} is neither a folder nor a readable zip file ({error}).") from error
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        CacheFolder(home).note_use(file)
    while len(inside := entries(folder)) == 1 and inside[0].is_dir() and inside[0].name not in ("train", "val"):
        folder = inside[0]
    return folder


def _unpack(file: Path, folder: Path) -> None:
    """Every member becomes a plain file, so there is no link to follow out of `folder`."""
    folder.mkdir()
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
            path = PureWindowsPath(_name_of(member))  # It knows both kinds of separator.
            if path.anchor or ".." in path.parts or not path.parts:
                raise InputError(f"{file} holds {member.filename!r}, a path that leads outside it.")
            target = folder.joinpath(*path.parts)
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(member) as packed, target.open("xb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
            except (FileExistsError, NotADirectoryError) as error:
                raise InputError(f"{file} holds {member.filename!r} twice.") from error


def _name_of(member: zipfile.ZipInfo) -> str:
    """macOS writes UTF-8 without setting the flag for it."""
    try:
        return member.filename if member.flag_bits & 0x800 else member.filename.encode("cp437").decode("utf-8")
    except UnicodeError:
        return member.filename
