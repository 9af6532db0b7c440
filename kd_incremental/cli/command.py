"""Running a command: flags in, one call, exit status out."""

import contextlib
import functools
import io
import logging
import re
import signal
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from absl import flags

from kd_incremental.cli.flags import GROUPS, USUAL, define
from kd_incremental.core.errors import FailedError, InputError, StoppedError

Given = dict[str, Any]
"""The flags that the user gave, by name. A flag that was left out has no entry."""

_EXIT_FAILED = 1
_EXIT_BAD_INPUT = 2
_EXIT_SIGNAL = 128  # Plus the signal's number, as a shell reports it.
_LONGEST_ERROR = 600

_MOST_FLAGS_WITHOUT_HEADINGS = 8
_HELP_INDENT = 25
_HELP_WIDTH = 110


def command(
    doc: str | None, names: Sequence[str], *, required: Sequence[str] = (), positional: str | None = None
) -> Callable[[Callable[[Given], None]], Callable[..., int]]:
    """Returns a decorator that turns a function of the `Given` flags into `main(argv)`, which returns an exit status.

    Args:
        doc: What `--help` prints above the flags.
        names: The flags that the command takes, from those of `cli.flags`.
        required: The flags that must be given.
        positional: The key under which the function gets the list of other arguments. None refuses any.
    """

    def main(action: Callable[[Given], None], argv: Sequence[str] | None = None) -> int:
        arguments = list(sys.argv[1:] if argv is None else argv)
        values = define(names)
        if {"--help", "-h", "--helpfull", "--helpshort"} & set(arguments):
            print(_help(doc or "", values))
            return 0
        return _status_of(lambda: action(_parse(values, arguments, required, positional)))

    return lambda action: functools.partial(main, action)


def _status_of(work: Callable[[], None]) -> int:
    """Runs `work`, and returns the exit status. An error that a user can act on gives a message and no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A class name must not end a run on an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    with _logging_to_stderr() as log:
        try:
            work()
        except InputError as error:
            log.error(error)
            return _EXIT_BAD_INPUT
        except FailedError as error:
            log.error(error)
            return _EXIT_FAILED
        except StoppedError as error:
            log.warning(error)
            return _EXIT_SIGNAL + error.signal_number
        except KeyboardInterrupt:
            log.warning("Interrupted. What was saved is whole, and the same command goes on from there.")
            return _EXIT_SIGNAL + signal.SIGINT
        except OSError as error:
            log.error("%s: %s. What was saved before is whole.", error.filename or "I/O", error.strerror or error)
            return _EXIT_FAILED
        except Exception as error:
            wrapped = re.search(r"\bInputError: (?P<message>.+)", str(error))  # tf.data wraps what our readers raise.
            if wrapped:
                log.error(wrapped["message"])
                return _EXIT_BAD_INPUT
            if not _is_environmental(error):
                raise
            message = str(error).strip()[-_LONGEST_ERROR:]
            log.error("%s What was saved before is whole; the same command resumes.", message)
            return _EXIT_FAILED
    return 0


def _parse(values: flags.FlagValues, arguments: list[str], required: Sequence[str], positional: str | None) -> Given:
    """Returns the flags among the arguments. Raises InputError if one is unknown, malformed, empty or missing."""
    try:
        _program, *rest = values(["", *arguments])
    except flags.Error as error:
        raise InputError(f"{str(error).rstrip('.')}. --help lists the flags.") from None
    given = {name: values[name].value for name in values if values[name].value is not None}
    if rest and not positional:
        raise InputError(f"Unexpected argument {rest[0]!r}. Flags are written --name=value.")
    for name, value in given.items():
        if value == "":
            raise InputError(f"--{name} is empty. Give it a value, or leave it out.")
    missing = [f"--{name}" for name in required if name not in given]
    if missing:
        raise InputError(f"Missing {' and '.join(missing)}. --help lists the flags.")
    return {**given, positional: rest} if positional else given


def _help(doc: str, values: flags.FlagValues) -> str:
    """Returns what `--help` prints: the command's description, and then its flags under headings."""
    lines = [doc.strip()]
    for heading, names in _flags_by_heading(values).items():
        offered = [name for name in names if name in values]
        if offered:
            lines.append(f"\n{heading}:")
            lines += [_help_of_flag(name, values[name].help) for name in offered]
    return "\n".join(lines)


def _flags_by_heading(values: flags.FlagValues) -> dict[str, Sequence[str]]:
    """Returns the groups of flags for `--help`, the usual ones first. A command with few flags has only one group."""
    if len(values) <= _MOST_FLAGS_WITHOUT_HEADINGS:
        return {"Flags": list(values)}
    groups: dict[str, Sequence[str]] = {"Usual flags": USUAL}
    for heading, names in GROUPS.items():
        groups[heading] = [name for name in names if name not in USUAL]
    return groups


def _help_of_flag(name: str, description: str) -> str:
    """Returns a flag's name, with its description wrapped in a column beside it."""
    return textwrap.fill(
        " ".join(description.split()),
        _HELP_WIDTH,
        initial_indent=f"  --{name} ".ljust(_HELP_INDENT),
        subsequent_indent=" " * _HELP_INDENT,
        break_long_words=False,
    )


def _is_environmental(error: Exception) -> bool:
    """Returns whether TensorFlow lacked memory, disk or permission, or lost a worker. Anything else is our bug."""
    names = ("ResourceExhausted", "Unavailable", "Aborted", "Cancelled", "DeadlineExceeded", "PermissionDenied")
    tf = sys.modules.get("tensorflow")  # If it is not loaded, the error is not one of its own.
    return tf is not None and isinstance(error, tuple(getattr(tf.errors, f"{name}Error") for name in names))


class _Formatter(logging.Formatter):
    """Writes the bare message, after "Warning: " or "Error: " if it is one."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        return prefix + record.getMessage()


@contextlib.contextmanager
def _logging_to_stderr() -> Iterator[logging.Logger]:
    """Yields the package's logger, which writes to standard error inside the block.

    A warning appears only the first time, and so does a message that is logged with `extra={"once": True}`.
    """
    log = logging.getLogger("kd_incremental")
    handler = logging.StreamHandler()
    seen: set[str] = set()

    def is_shown(record: logging.LogRecord) -> bool:
        only_once = record.levelno == logging.WARNING or getattr(record, "once", False)
        if not only_once:
            return True
        message = record.getMessage()
        is_new = message not in seen
        seen.add(message)
        return is_new

    handler.setFormatter(_Formatter())
    handler.addFilter(is_shown)
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    log.propagate = False
    try:
        yield log
    finally:
        log.removeHandler(handler)
        log.propagate = True
