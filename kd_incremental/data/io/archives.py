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

from kd_incremental.core.errors import InputError, few
from kd_incremental.core.files import locked, short_digest, stamp
from kd_incremental.data.io.cache_folders import CacheFolder
from kd_incremental.data.io.images import entries

log = logging.getLogger(__name__)

MAX_MEMBERS = 5_000_000
# The largest compression ratio. Uncompressed masks shrink a few hundred times, but never an export with its photos.
MAX_RATIO = 200
_BYTES_ALLOWED_AT_ANY_RATIO = 1 << 30
_ZIP_UTF8_FLAG = 0x800
_CHUNK_BYTES = 1 << 20
_DAMAGE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


def unpacked_export(file: Path, cache: Path) -> Path:
    """Unpacks a user's zip or tar file into the cache, and returns its content's folder, below any that wrap it."""
    if not _is_tar(file) and not zipfile.is_zipfile(file):
        raise InputError(f"--data_dir={file} is neither a folder nor a readable zip file or tar file.")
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
                unpack = _untar if _is_tar(file) else _unzip
                unpack(file, scratch)
                scratch.replace(folder)
            except (*_DAMAGE_ERRORS, RuntimeError, UnicodeError) as error:
                raise InputError(f"{file} is not a readable zip file or tar file ({error}).") from error
            except OSError as error:
                if error.errno:  # The disk's own, where bz2 gives a damaged stream none.
                    raise
                raise InputError(f"{file} is not a readable zip file or tar file ({error}).") from error
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        CacheFolder(cache_folder).note_use(file)
    return folder


def _is_tar(file: Path) -> bool:
    """Returns whether a file begins as a tar file does, compressed or not, whatever its name."""
    try:
        return tarfile.is_tarfile(file)
    except _DAMAGE_ERRORS:
        return False


def _untar(file: Path, folder: Path) -> None:
    """Writes the files of a tar file into `folder`. A hard link becomes a copy. Other links and devices are skipped.

    A tar file has no list of its members, so the limits are checked before each one is written.
    """
    free = shutil.disk_usage(folder).free
    sizes: dict[str, int] = {}
    total = 0
    skipped = []
    with tarfile.open(file) as archive:
        for count, member in enumerate(archive, 1):
            is_copy = member.islnk() and member.linkname in sizes
            size = sizes[member.linkname] if is_copy else max(member.size, 0)
            total += size
            _check_limits(file, count, total, free, folder)
            packed = _target(member.linkname, file, folder).open("rb") if is_copy else _content_of(member, archive)
            if packed:
                with packed:
                    _write_member(packed, member.name, file, folder)
                sizes[member.name] = size
            elif not member.isdir():
                skipped.append(member.name)
        _check_end(archive)
    if skipped:
        log.warning("Skipping %s in %s: links and devices are not unpacked.", few(skipped), file)


def _content_of(member: tarfile.TarInfo, archive: tarfile.TarFile) -> IO[bytes] | None:
    """Returns the content of a regular file, and None for any other member."""
    return archive.extractfile(member) if member.isfile() else None


def _check_end(archive: tarfile.TarFile) -> None:
    """Raises a TarError unless the end mark follows the last member. tarfile stops silently at a damaged header."""
    stream = archive.fileobj
    stream.seek(archive.offset)
    if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise tarfile.ReadError("it is cut short or damaged")
    stream.read(_CHUNK_BYTES)  # Reaching the end of a compressed file verifies its checksum.


def _unzip(file: Path, folder: Path) -> None:
    """Writes the files of a zip file into `folder`. Raises InputError if they exceed the limits or the free space."""
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if not member.filename.endswith(("/", "\\"))]
        size = sum(member.file_size for member in members)
        _check_limits(file, len(members), size, shutil.disk_usage(folder).free, folder)
        for member in members:
            with archive.open(member) as packed:
                _write_member(packed, _name_of(member), file, folder)


def _check_limits(file: Path, count: int, size: int, free: int, folder: Path) -> None:
    """Raises InputError if `count` members of `size` bytes exceed the limits, or the bytes `free` in `folder`."""
    size_limit = max(MAX_RATIO * file.stat().st_size, _BYTES_ALLOWED_AT_ANY_RATIO)
    if count > MAX_MEMBERS or size > size_limit:
        raise InputError(f"{file} claims {count} files of {size >> 20} MB, beyond the limits of an export.")
    if size > free:
        raise InputError(
            f"{file} unpacks to at least {size >> 20} MB, more than is free in {folder.parent}. Change --cache_dir."
        )


def _target(name: str, file: Path, folder: Path) -> Path:
    """Returns where in `folder` the member `name` of the archive `file` goes. Raises InputError if that is outside."""
    path = PureWindowsPath(name)  # It knows both kinds of separator.
    if path.anchor or ".." in path.parts or not path.parts:
        raise InputError(f"{file} holds {name!r}, a path that leads outside it.")
    return folder.joinpath(*path.parts)


def _write_member(packed: IO[bytes], name: str, file: Path, folder: Path) -> None:
    """Writes the member `name` of the archive `file` into `folder`.

    Every member becomes a plain file, so there is no link to follow out of `folder`.
    """
    target = _target(name, file, folder)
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
