"""A table with its numbers and its caption, ready to be formatted."""

from dataclasses import dataclass
from typing import NamedTuple


class SeedCount(NamedTuple):
    """How many seeds a value rests on, and how many the experiment asked for."""

    scored: int
    planned: int


_ONE_SEED = SeedCount(scored=1, planned=1)


@dataclass(frozen=True)
class Value:
    """The content of one cell."""

    mean: float | str
    """The mean over the seeds, or a word that says why there is no number."""
    spread: float | None = None
    """The sample standard deviation over the seeds, if there are several."""
    seeds: SeedCount = _ONE_SEED
    is_best: bool = False
    """Whether no other method scores higher."""

    def text(self, signed: bool = False) -> str:
        """Returns the cell as text, such as "61.0 ± 1.4 (2 of 3)". With `signed`, a positive number gets a plus."""
        if isinstance(self.mean, str):
            return self.mean
        rounded = round(self.mean, 1) + 0.0  # Adding zero turns -0.0 into 0.0.
        text = f"{rounded:+.1f}" if signed else f"{rounded:.1f}"
        if self.spread is not None:
            text += f" ± {self.spread:.1f}"
        if self.seeds.scored < self.seeds.planned:
            text += f" ({self.seeds.scored} of {self.seeds.planned})"
        return text


NOT_APPLICABLE = Value("-")
MISSING = Value("missing")
"""No seed's run has finished the step."""
NOT_MEASURED = Value("not measured")
"""The step is finished, but its score is undefined, as for a class that no scored image shows."""


@dataclass(frozen=True)
class Row:
    """One line of a table. A method has a line of our scores, and up to three more with the same label."""

    label: str
    source: str
    """One of "ours", "gain" (ours minus fine-tuning's), "published", and "difference" (ours minus published)."""
    values: list[Value]


@dataclass(frozen=True)
class FilledTable:
    """A table whose rows each have one value for each heading in `columns`."""

    number: str
    caption: str
    columns: list[str]
    rows: list[Row]

    @property
    def label_columns(self) -> int:
        """Returns how many columns of `cells` come before the values: the method, and the source if not all is ours."""
        return 2 if any(row.source != "ours" for row in self.rows) else 1

    def cells(self) -> list[list[str]]:
        """Returns the headings and then each row, as text."""
        count = self.label_columns
        lines = [["Method", "Source"][:count] + self.columns]
        for row in self.rows:
            method = row.label if row.source == "ours" else ""
            signed = row.source in ("difference", "gain")
            lines.append([method, row.source][:count] + [value.text(signed) for value in row.values])
        return lines
