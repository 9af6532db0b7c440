"""Which M_0 a row of a table starts from."""

from kd_incremental.experiment.design import BASE, FINE_TUNING, Method
from kd_incremental.methods import ALGORITHMS


class FirstStep(Method):
    """The M_0 of methods that cannot start from the usual one."""


def first_step_of(method: Method) -> Method:
    if method == BASE or isinstance(method, FirstStep):
        return method
    own = {name: value for name, value in method.settings.items() if name in ("decoder", "preset")}
    for name in method.settings.get("loss", ()):
        if name in ALGORITHMS and ALGORITHMS[name].first_step:
            own |= ALGORITHMS[name].first_step
            if ALGORITHMS[name].acts_in_first_step:
                own |= {s.name: method.settings[s.name] for s in ALGORITHMS[name].settings if s.name in method.settings}
    return FirstStep(BASE.name, f"M_0 of {method.label}", FINE_TUNING.settings | own) if own else BASE
