"""Errors that a user can act on. The commands print them without a traceback."""

from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """A file, flag or argument cannot be used. The message names it and says what to do."""


class FailedError(Exception):
    """The work itself failed, through no mistake in flags or files."""


class DivergedError(FailedError):
    """Training produced a value that is not finite."""


class StoppedError(Exception):
    """A signal stopped training, after the state was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def listing(items: Sequence[str], limit: int = 200) -> str:
    """Returns up to `limit` items for the end of a message, each on a new, indented line, and counts the rest."""
    lines = list(items[:limit])
    if len(items) > limit:
        lines.append(f"... and {len(items) - limit} more")
    return "".join(f"\n  {line}" for line in lines)


def few(items: Iterable[object]) -> str:
    """Returns the first five items for a sentence, and counts the rest: "a, b, c, d, e and 2 more"."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:5])
    return f"{shown} and {len(texts) - 5} more" if len(texts) > 5 else shown
