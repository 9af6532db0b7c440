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

# The flags that the user gave, by name.
Given = dict[str, Any]


def command(
    doc: str | None, names: Sequence[str], *, required: Sequence[str] = (), positional: str | None = None
) -> Callable[[Callable[[Given], None]], Callable[..., int]]:
    """Turns a function of the given flags into `main(argv)`. Other arguments are passed under `positional`."""

    def main(action: Callable[[Given], None], argv: Sequence[str] | None = None) -> int:
        arguments = list(sys.argv[1:] if argv is None else argv)
        values = define(names)
        if {"--help", "-h", "--helpfull", "--helpshort"} & set(arguments):
            print(_help(doc or "", values))
            return 0
        return _status_of(lambda: action(_parse(values, arguments, required, positional)))

    return lambda action: functools.partial(main, action)


def _status_of(work: Callable[[], None]) -> int:
    """Runs `work`, and turns what goes wrong into one message and an exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A class name must not end a run on an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    with _messages() as log:
        try:
            work()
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


def _parse(values: flags.FlagValues, arguments: list[str], required: Sequence[str], positional: str | None) -> Given:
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
    """The flags under headings, the usual ones first. A command with few flags needs no headings."""
    groups = {"Usual flags": USUAL} | {title: [n for n in group if n not in USUAL] for title, group in GROUPS.items()}
    lines = [doc.strip()]
    for title, names in (groups if len(values) > 8 else {"Flags": list(values)}).items():
        if shown := [name for name in names if name in values]:
            lines.append(f"\n{title}:")
            for name in shown:
                text = " ".join(values[name].help.split())
                start = f"  --{name} ".ljust(25)
                lines.append(
                    textwrap.fill(text, 110, initial_indent=start, subsequent_indent=" " * 25, break_long_words=False)
                )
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
    log = logging.getLogger("kd_incremental")
    handler = logging.StreamHandler()
    seen = set[str]()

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
