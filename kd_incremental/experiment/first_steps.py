"""Which M_0, the model of step 0, a method starts from. Most methods share one, which is trained once."""

from kd_incremental.experiment.design import BASE, FINE_TUNING, Method
from kd_incremental.methods import ALGORITHMS


class FirstStep(Method):
    """Stands for the M_0 of a method that cannot start from the shared one. Its settings are those of step 0."""


def is_first_step(method: Method) -> bool:
    """Returns whether a method stands for an M_0: the shared one, `BASE`, or a method's own."""
    return method == BASE or isinstance(method, FirstStep)


def first_step_of(method: Method) -> Method:
    """Returns the M_0 that a method starts from: `BASE`, unless its network or its loss calls for another step 0."""
    if is_first_step(method):
        return method
    changes = {name: value for name, value in method.settings.items() if name in ("decoder", "preset")}
    for loss in method.settings.get("loss", ()):
        algorithm = ALGORITHMS.get(loss)
        if algorithm is None or not algorithm.first_step:
            continue
        changes |= algorithm.first_step
        if algorithm.acts_in_first_step:
            own_flags = [setting.name for setting in algorithm.settings]
            changes |= {name: method.settings[name] for name in own_flags if name in method.settings}
    if not changes:
        return BASE
    return FirstStep(BASE.name, f"M_0 of {method.label}", FINE_TUNING.settings | changes)
