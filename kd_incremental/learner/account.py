"""What a user is told about a round, and about a whole model. `findings.py` words the warnings and the advice."""

from dataclasses import dataclass, field

from kd_incremental.core.imaging import window_text
from kd_incremental.core.metrics import mean
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.learner.state import State


@dataclass(frozen=True)
class Account:
    """What a round did. Printing it gives the lines that `learn` prints."""

    labels: str
    """A sentence on the classes that the round labels, and those that it says nothing about."""
    new_classes: list[str]
    new_images: int
    returned_images: int
    """How many of the round's images the model had learned before."""
    relabelled_images: int
    """How many of those now have other labels."""
    scored_images: int
    """How many images were scored before the model had learned them. It then learns all but a validation split."""
    iou: dict[str, float]
    """In percent, on the scored images, for each class that they show."""
    suffered: list[str]
    """A sentence for each old class that the round has made worse, by its IoU or by its margin on earlier pixels."""
    questions: list[str]
    """A question for each new class that may be an old one under another name."""
    notes: list[str] = field(default_factory=list)
    """What else the user should know: how far the score can be trusted, and which classes are not usable yet."""
    could_harm: bool = True
    """Whether an old class could have suffered at all. None can in a first round, or in one that changes nothing."""

    def __str__(self) -> str:
        images = f"Images: {self.new_images} new, {self.returned_images} returned"
        if self.returned_images:
            images += f", {self.relabelled_images} of them with changed labels"
        lines = [self.labels, f"New classes: {', '.join(self.new_classes) or 'none'}.", f"{images}."]
        if self.iou:
            each = ", ".join(f"{name} {value:.1f}" for name, value in self.iou.items())
            lines.append(f"IoU on {self.scored_images} held-out images: {each}; mean {mean(self.iou.values()):.1f}.")
        lines += self.notes
        if self.could_harm:
            lines += self.suffered or ["No old class seems to have suffered."]
        return "\n".join([*lines, *self.questions])


def describe(state: State, spec: ModelSpec) -> str:
    """Returns a table of a model's classes, a line on its images, and its history. A size is the longer side."""
    records = state.statistics.records
    width = max(map(len, [*state.names, "class"]))
    lines = [f"value  {'class':{width}}  images"]
    counts = dict(zip(state.classes, records.images_of(len(state.classes)), strict=True))
    for item in sorted(state.classes, key=lambda item: item.id):
        lines.append(f"{item.id:5}  {item.name:{width}}  {counts[item]:6}")
    size = f"up to {spec.working_size} pixels" if spec.working_size else "full size"
    lines.append(f"\n{len(records)} images, seen at {size}.")
    if spec.intensity:
        lines.append(f"Their intensity window is {window_text(spec.intensity)}.")
    if spec.bands:
        lines.append(f"Their bands are {','.join(map(str, spec.bands))}.")
    if count := state.statistics.format_2_images.size:
        lines.append(f"{count} more come from a base of format 2. They are in no count, and cannot be corrected.")
    history = [f"{number:3}  {line}" for number, line in enumerate(state.history, 1)]
    return "\n".join([*lines, "", *history])
