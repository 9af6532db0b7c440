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


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a scratch path that replaces `path` once the block has ended well."""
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
    try:
        return filelock.FileLock(path).acquire(timeout=-1 if if_taken is None else 0)
    except filelock.Timeout:
        raise InputError(if_taken) from None


def sync_folder(path: Path) -> None:
    """Makes the names in a folder durable, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        # A path may hold bytes that are not UTF-8. Their escapes are valid JSON, and read back as the same path.
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    """Reads a JSON object that must hold `keys`."""
    try:
        value = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}).") from error
    missing = [key for key in keys if not isinstance(value, dict) or key not in value]
    if missing:
        raise InputError(f"{path} is damaged: it lacks {', '.join(missing)}.")
    return value


def file_digest(path: Path, algorithm: str = "sha256") -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, algorithm).hexdigest()


def short_digest(value: Any, length: int = 16) -> str:
    """A stable fingerprint of anything that JSON can hold; other objects count by their text."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:length]


def stamp(path: Path) -> tuple[object, ...]:
    """A value that changes whenever the file does, even by an edit that restores its modification time."""
    try:
        status = path.stat()
    except OSError:  # A broken link: reading it will say so.
        return (str(path),)
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
