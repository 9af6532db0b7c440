"""Writing files so that a crash or a full disk leaves the previous version whole."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from kd_incremental.core.errors import InputError

PARTIAL = ".partial-"
"""How the name of a file begins while it is being written."""


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a scratch path to write to. It replaces `path` if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{PARTIAL}{os.getpid()}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def locked(path: Path, if_taken: str | None = None) -> contextlib.AbstractContextManager[object]:
    """Takes a lock between processes, which the system frees however the process ends.

    If another has it, this waits; or, given the message `if_taken`, raises InputError at once.
    """
    wait_forever = -1
    timeout = wait_forever if if_taken is None else 0
    try:
        return filelock.FileLock(path).acquire(timeout=timeout)
    except filelock.Timeout:
        raise InputError(if_taken) from None


def sync_folder(path: Path) -> None:
    """Flushes a folder's list of files to disk, where the system can, so that a rename survives a power cut."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    """Replaces a file atomically with UTF-8 text."""
    with atomic(path) as scratch:
        # A path may hold bytes that are not UTF-8. Their escapes are valid JSON, and read back as the same path.
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: Path, value: Any) -> None:
    """Replaces a file atomically with JSON. Raises ValueError for a NaN or an infinity."""
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    """Returns the JSON object in a file. Raises InputError if it cannot be read, or lacks one of `keys`."""
    try:
        value = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}).") from error
    missing = [key for key in keys if not isinstance(value, dict) or key not in value]
    if missing:
        raise InputError(f"{path} is damaged: it lacks {', '.join(missing)}.")
    return value


def file_digest(path: Path, algorithm: str = "sha256") -> str:
    """Returns the hash of a file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, algorithm).hexdigest()


def short_digest(value: Any, length: int = 16) -> str:
    """Returns a hash of a value that is the same in every process. What JSON cannot hold is hashed by its `str`."""
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:length]


def stamp(path: Path) -> tuple[object, ...]:
    """Returns a file's path, size, modification time and status-change time, or only the path if it cannot be found.

    The result changes whenever the file does, even by an edit that restores the modification time.
    """
    try:
        status = path.stat()
    except OSError:  # A broken link: reading it will say so.
        return (str(path),)
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
