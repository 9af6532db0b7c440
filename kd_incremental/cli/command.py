"""Running a command: flags in, one call, exit status out."""

import contextlib
import io
import logging
import re
import signal
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from absl import flags

from kd_incremental.cli.flags import define
from kd_incremental.core.errors import FailedError, InputError, StoppedError

Action = Callable[[dict[str, Any]], None]


def run_command(
    doc: str | None,
    names: Sequence[str],
    action: Action,
    argv: Sequence[str] | None,
    *,
    required: Sequence[str] = (),
    positional: str | None = None,
) -> int:
    """Calls `action` with the flags that were given, and the other arguments under `positional`."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    values = define(names)
    if {"--help", "-h", "--helpfull", "--helpshort"} & set(arguments):
        print(_help(doc or "", values))
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):  # A class name must not end a run on an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    with _messages() as log:
        try:
            given = _parse(values, arguments, required, positional)
            action(given)
        except (InputError, FailedError) as error:
            log.error(error)
            return 2 if isinstance(error, InputError) else 1
        except StoppedError as error:
            log.warning(error)
            return 128 + error.signal_number
        except KeyboardInterrupt:
            log.warning("Interrupted. What was saved is whole, and the same command goes on from there.")
            return 128 + signal.SIGINT
        except OSError as error:
            log.error("%s: %s. What was saved before is whole.", error.filename or "I/O", error.strerror or error)
            return 1
        except Exception as error:
            if ours := re.search(r"\bInputError: (.+)", str(error)):  # tf.data wraps what our readers raise.
                log.error(ours[1])
                return 2
            if not _is_environmental(error):
                raise
            log.error("%s What was saved before is whole; the same command resumes.", str(error).strip()[-600:])
            return 1
    return 0


def _parse(
    values: flags.FlagValues, arguments: list[str], required: Sequence[str], positional: str | None
) -> dict[str, Any]:
    try:
        rest = values(["", *arguments])[1:]
    except flags.Error as error:
        raise InputError(f"{str(error).rstrip('.')}. --help lists the flags.") from None
    given = {name: values[name].value for name in values if values[name].value is not None}
    if rest and not positional:
        raise InputError(f"Unexpected argument {rest[0]!r}. Flags are written --name=value.")
    if empty := [name for name, value in given.items() if value == ""]:
        raise InputError(f"--{empty[0]} is empty. Give it a value, or leave it out.")
    if missing := [f"--{name}" for name in required if name not in given]:
        raise InputError(f"Missing {' and '.join(missing)}. --help lists the flags.")
    return {**given, positional: rest} if positional else given


def _help(doc: str, values: flags.FlagValues) -> str:
    lines = [doc.strip(), ""]
    for name in values:
        text = " ".join(values[name].help.split())
        lines.append(textwrap.fill(text, 110, initial_indent=f"  --{name} ".ljust(23), subsequent_indent=" " * 23))
    return "\n".join(lines)


def _is_environmental(error: Exception) -> bool:
    """Whether TensorFlow ran out of memory or disk, or lost a worker. Anything else is our bug."""
    names = ("ResourceExhausted", "Unavailable", "Aborted", "Cancelled", "DeadlineExceeded", "PermissionDenied")
    tf = sys.modules.get("tensorflow")
    return tf is not None and isinstance(error, tuple(getattr(tf.errors, f"{name}Error") for name in names))


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        return prefix + record.getMessage()


@contextlib.contextmanager
def _messages() -> Iterator[logging.Logger]:
    """Sends the package's log to standard error. A warning appears once."""
    log, handler, seen = logging.getLogger("kd_incremental"), logging.StreamHandler(), set[str]()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING and not getattr(record, "once", False):
            return True
        count = len(seen)
        seen.add(record.getMessage())
        return len(seen) > count

    handler.setFormatter(_Formatter())
    handler.addFilter(is_new)
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    log.propagate = False
    try:
        yield log
    finally:
        log.removeHandler(handler)
        log.propagate = True
