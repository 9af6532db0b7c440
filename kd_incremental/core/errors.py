"""Errors that a user can act on. The commands print them without a traceback."""

import re
from collections.abc import Iterable, Sequence

_LEAST_GROUPED = 3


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


def grouped(problems: Sequence[str]) -> list[str]:
    """Returns problems of the form "FILE: what", with those that differ only by their file and numbers as one line."""
    by_kind: dict[str, list[str]] = {}
    for problem in problems:
        place, _, what = problem.partition(": ")
        kind = re.sub(r"\S*[\d/\\]\S*", "", what.replace(place, "")) or problem
        by_kind.setdefault(kind, []).append(problem)
    lines = []
    for first, *others in by_kind.values():
        if len(others) < _LEAST_GROUPED:
            lines += [first, *others]
        else:
            places = few(other.partition(": ")[0] for other in others)
            lines.append(f"{first}\n    The like holds for {len(others)} more: {places}")
    return lines


def few(items: Iterable[object]) -> str:
    """Returns the first five items for a sentence, and counts the rest: "a, b, c, d, e and 2 more"."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:5])
    return f"{shown} and {len(texts) - 5} more" if len(texts) > 5 else shown
