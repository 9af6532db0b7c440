"""Downloading one file over HTTP, with a timeout, and going on where an earlier attempt stopped."""

import logging
import re
from http import HTTPStatus
from pathlib import Path

from kd_incremental.core.bars import Bar

log = logging.getLogger(__name__)

TIMEOUT = 60.0
"""The seconds to wait for a connection, or for the next bytes."""
_TRIES = 3
_CHUNK = 1 << 16


class TransferError(Exception):
    """The server refused, or stopped delivering."""


def complete(url: str, partial: Path) -> None:
    """Downloads the bytes of `url` that the file `partial` still lacks, and appends them to it.

    Raises TransferError if the server refuses, or after three tries in a row that bring nothing new.
    """
    import requests  # Slow to import, and most runs download nothing.

    furthest = _size(partial)
    failures = 0
    while True:
        try:
            return _request_the_rest(url, partial)
        except requests.HTTPError as error:
            raise TransferError(str(error)) from error
        except requests.RequestException as error:
            failures = 0 if _size(partial) > furthest else failures + 1
            furthest = max(furthest, _size(partial))
            if failures == _TRIES:
                kept = f" The {furthest / 1e6:.1f} MB that arrived are kept, and the same command goes on from there."
                raise TransferError(f"{str(error)[:300]}.{kept if furthest else ''}") from error
            log.info("The connection stalled or broke after %.1f MB. Trying again.", _size(partial) / 1e6)


def _request_the_rest(url: str, partial: Path) -> None:
    """Makes one request for the missing bytes, and writes what arrives. Raises an error of `requests` if it fails."""
    import requests

    start = _size(partial)
    headers = {"Accept-Encoding": "identity"}
    if start:
        headers["Range"] = f"bytes={start}-"
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT) as response:
        if start and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # Nothing is left to send. The checksum will judge the file.
        response.raise_for_status()
        if not re.match(rf"bytes {start}-", response.headers.get("Content-Range", "")):
            start = 0  # This server sends the whole file again.
        total = start + int(response.headers.get("Content-Length", 0))
        with partial.open("ab" if start else "wb") as file, Bar("Downloading", total >> 20, "MB", start >> 20) as bar:
            for chunk in response.iter_content(_CHUNK):
                before = file.tell()
                file.write(chunk)
                bar.advance((file.tell() >> 20) - (before >> 20))
    if _size(partial) < total:
        raise requests.ConnectionError(f"The server sent {_size(partial)} of {total} bytes")


def _size(file: Path) -> int:
    """Returns a file's size in bytes, or 0 if it does not exist."""
    return file.stat().st_size if file.exists() else 0
