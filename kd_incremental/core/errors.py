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
    """Indented lines for a message."""
    rest = [f"... and {len(items) - limit} more"] if len(items) > limit else []
    return "".join(f"\n  {item}" for item in [*items[:limit], *rest])


def few(items: Iterable[object]) -> str:
    """The first five for a message, and how many more there are."""
    listed = [*map(str, items)]
    return ", ".join(listed[:5]) + (f" and {len(listed) - 5} more" if len(listed) > 5 else "")
