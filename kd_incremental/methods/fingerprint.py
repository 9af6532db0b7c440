"""A fingerprint of a researcher's own loss, so that a run is reused only while the loss stays the same.

It covers the loss's attributes and its class's code, and follows that code into the researcher's own functions, classes
and constants. Installed libraries count by name alone. Comments, docstrings and line numbers do not count.
"""

import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.files import short_digest

_LIBRARIES = [Path(__file__).parents[1], *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib"))]
_NOT_BEHAVIOUR = ("__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl")


def fingerprint(loss: object) -> str:
    """Returns twelve hexadecimal digits that change whenever the code or the attributes of `loss` do."""
    return short_digest(_Describer(type(loss).__module__).describe(loss), 12)


class _Describer:
    """Turns objects into plain lists and strings. `home` is the module of the loss's class."""

    def __init__(self, home: str) -> None:
        self._home = home
        self._visited: dict[int, object] = {}  # It holds each object, so that no other can take its id.

    def describe(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if isinstance(value, list | tuple):
            return [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(map(self.describe, value), key=repr)
        if isinstance(value, Mapping):
            return [[self.describe(key), self.describe(item)] for key, item in value.items()]
        if isinstance(value, types.ModuleType):
            return value.__name__
        if id(value) in self._visited:
            return "described above"
        self._visited[id(value)] = value
        if inspect.isfunction(value) or inspect.isclass(value):
            if not self._is_own(value.__module__):
                return [value.__qualname__, self.describe(getattr(value, "__wrapped__", None))]
            return self._function(value) if inspect.isfunction(value) else self._class(value)
        return self._instance(value)

    def _is_own(self, module_name: str) -> bool:
        """Whether a module is the researcher's, and not part of Python, of a library or of this package."""
        package = self._home.partition(".")[0]
        if module_name == self._home or (package != "kd_incremental" and module_name.partition(".")[0] == package):
            return True
        if module_name not in sys.modules:  # An experiment's file is run, not imported.
            return True
        file = getattr(sys.modules[module_name], "__file__", None)
        return file is not None and not any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)

    def _class(self, kind: type) -> Any:
        members = {name: member for name, member in vars(kind).items() if name not in _NOT_BEHAVIOUR}
        return self.describe([kind.__bases__, members])

    def _function(self, function: types.FunctionType) -> Any:
        names = _names_in(function.__code__)
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for module in [value for value in used.values() if inspect.ismodule(value) and self._is_own(value.__name__)]:
            used |= {f"{module.__name__}.{name}": vars(module)[name] for name in names if name in vars(module)}
        closure = [variable.cell_contents for variable in function.__closure__ or ()]
        return [
            self._instructions(function.__code__),
            self.describe([function.__defaults__, function.__kwdefaults__, closure, used]),
        ]

    def _instructions(self, code: types.CodeType) -> Any:
        return [
            [
                step.opname,
                self._instructions(step.argval) if inspect.iscode(step.argval) else self.describe(step.argval),
            ]
            for step in dis.get_instructions(code)
            if step.opname != "NOP"
        ]

    def _instance(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) or hasattr(value, "numpy"):
            array = np.asarray(value)
            return [array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        for wrapped in ("__func__", "fget", "__wrapped__"):  # A method, a property, or a decorated function.
            if hasattr(value, wrapped):
                return self.describe(getattr(value, wrapped))
        if self._is_own(type(value).__module__):
            return self.describe([type(value), getattr(value, "__dict__", None)])
        if hasattr(value, "get_config"):  # Keras numbers the names of its objects in the order of their making.
            return self.describe([type(value), {**value.get_config(), "name": None}])
        text = repr(value)
        return self.describe([type(value), None if " at 0x" in text else text])


def _names_in(code: types.CodeType) -> list[str]:
    """Returns the global names and attributes that a function's code uses, its nested functions included."""
    nested = [name for constant in code.co_consts if inspect.iscode(constant) for name in _names_in(constant)]
    return sorted({*code.co_names, *nested})
