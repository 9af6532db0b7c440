"""Renaming, merging and forgetting classes. Each gives the model that the changed labels would have given."""

from collections.abc import Sequence

from kd_incremental.core.classes import background_of, checked_name, is_background, lookup, name_key
from kd_incremental.core.errors import InputError
from kd_incremental.learner.state import State


def renamed(state: State, old: str, new: str) -> State:
    """Returns the state in which the class `old` is called `new`."""
    (old,) = lookup([old], state.names, "rename")
    new = checked_name(new)
    if taken := [name for name in state.names if name != old and name_key(name) == name_key(new)]:
        raise InputError(f"The model has a class {taken[0]!r} already. To join them: --merge={old},{taken[0]}:{new}")
    return _joined(state, [old], new, f"renamed {old} to {new}")


def merged(state: State, names: Sequence[str], into: str) -> State:
    """Returns the state with those classes merged. `into` is one of them, a new name, or a class that joins them."""
    names = lookup(names, state.names, "merge")
    into = checked_name(into)
    parts = [name for name in state.names if name in names or name_key(name) == name_key(into)]
    if len(parts) < 2:
        raise InputError("A merge needs two classes or more, as in --merge=car,truck:vehicle.")
    return _joined(state, parts, into, f"merged {', '.join(parts)} into {into}")


def forgotten(state: State, names: Sequence[str]) -> State:
    """Returns the state in which those classes are background."""
    names = lookup(names, state.names, "forget")
    if not names or any(map(is_background, names)):
        raise InputError("Name the classes to forget. They become background, so that cannot be one of them.")
    background = background_of(state.names)
    line = f"forgot {', '.join(names)}"
    if background is None:
        return _joined(state, names, "background", line)
    return _joined(state, [state.names[background], *names], state.names[background], line)


def _joined(state: State, parts: Sequence[str], name: str, line: str) -> State:
    """Returns the state in which the `parts` are one class, with the first one's place and colour and this `name`."""
    kept = [item for item in state.classes if item.name not in parts[1:]]
    places = {item.name: place for place, item in enumerate(kept)}
    targets = [places[parts[0] if each in parts else each] for each in state.names]
    statistics = state.statistics.regrouped(targets, background_of(state.names))
    classes = [item._replace(name=name) if item.name == parts[0] else item for item in kept]
    return state.changed(classes, statistics, line)
