"""Changes the classes of a model that `learn` made, and shows them with their images and the rounds.

  kd-incremental edit --model=parts
  kd-incremental edit --model=parts --rename=car:vehicle
  kd-incremental edit --model=parts --merge=car,truck:vehicle
  kd-incremental edit --model=parts --forget=truck
  kd-incremental edit --model=parts --undo

With --base=RUN/step_K, the change starts a new model from that step.
"""

from collections.abc import Sequence

from kd_incremental.cli.command import Given, command
from kd_incremental.core.classes import name_key, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.devices.startup import start_tensorflow

_CHANGES = ("rename", "merge", "forget", "undo")


@command(__doc__, ("model", *_CHANGES, "base"), required=("model",))
def main(given: Given) -> None:
    if len(changes := [name for name in _CHANGES if given.get(name)]) > 1:
        raise InputError(f"Give one change at a time; received --{' and --'.join(changes)}.")
    from kd_incremental.learner.learner import Learner
    from kd_incremental.learner.stores import open_model

    model = Learner(given["model"], base=given.get("base"))
    if "base" in given and changes:
        start_tensorflow()
    stored = open_model(given.get("base") or given["model"])
    known = [] if changes == ["undo"] else names_of(stored.classes())  # An undo must work on a damaged state too.
    if "rename" in changes:
        (old,), new = _names_and_target("--rename=OLD:NEW", given["rename"], known, several=False)
        model.rename(old, new)
    elif "merge" in changes:
        model.merge(*_names_and_target("--merge=FIRST,SECOND:NEW", given["merge"], known, several=True))
    elif "forget" in changes:
        model.forget(*_names(given["forget"], known))
    elif "undo" in changes:
        model.undo()
    print(model)


def _names_and_target(form: str, text: str, known: Sequence[str], several: bool) -> tuple[list[str], str]:
    """Splits at the colon before which the model's classes stand, since a name may hold a colon itself."""
    splits = [(text[:place], text[place + 1 :]) for place, character in enumerate(text) if character == ":"]
    if not splits:
        raise InputError(f"{form.partition('=')[0]}={text} has no colon. Write {form}.")
    each = [(_names(before, known) if several else [before], after) for before, after in splits]
    return max(each, key=lambda split: {*map(name_key, split[0])} <= {*map(name_key, known)})


def _names(text: str, known: Sequence[str]) -> list[str]:
    """Splits at commas, except those inside a class's name."""
    parts = text.split(",")
    keys = {*map(name_key, known)}
    names = []
    while parts:
        count = next((n for n in range(len(parts), 1, -1) if name_key(",".join(parts[:n])) in keys), 1)
        names.append(",".join(parts[:count]))
        del parts[:count]
    return names


if __name__ == "__main__":
    raise SystemExit(main())
