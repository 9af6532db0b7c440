"""Progress on standard error: a bar on a terminal, and now and then a plain line in a log."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

log = logging.getLogger(__name__)

Item = TypeVar("Item")
SECONDS_BETWEEN_LINES = 10


class Bar:
    """Shows the progress of one task.

    Args:
        title: What the task is called, such as "Scoring".
        total: How many units it has, or None if that is not known.
        unit: What is counted, in the plural, such as "images".
        done: How many units are done already.
    """

    def __init__(self, title: str, total: int | None, unit: str, done: int = 0) -> None:
        self._title = title
        self._total = total
        self._unit = unit
        self._done = done
        self._next_line = time.monotonic() + SECONDS_BETWEEN_LINES
        self._bar: Any = None
        if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
            import tqdm

            self._bar = tqdm.tqdm(
                desc=title, total=total, initial=done, unit=f" {unit}", leave=False, dynamic_ncols=True
            )

    @property
    def is_drawn(self) -> bool:
        """Returns whether there is a bar on a terminal, and not lines in a log."""
        return self._bar is not None

    def advance(self, count: int = 1, note: str = "") -> None:
        """Counts `count` more units as done, up to the total. A drawn bar shows `note` at its end."""
        if self._total is not None:
            count = min(count, self._total - self._done)
        self._done += count
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + SECONDS_BETWEEN_LINES
            of_total = f" of {self._total}" if self._total else ""
            log.info("%s: %d%s %s", self._title, self._done, of_total, self._unit)

    def over(self, items: Iterable[Item], each: int = 1) -> Iterator[Item]:
        """Yields the items, and advances by `each` units after each one has been used."""
        for item in items:
            yield item
            self.advance(each)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
