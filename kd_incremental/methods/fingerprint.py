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

_THIS_PACKAGE = Path(__file__).parents[1]
# Code in these folders is not the researcher's.
_LIBRARIES = [_THIS_PACKAGE, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib"))]
# The members of a class that say nothing about what it computes.
_NOT_BEHAVIOUR = ("__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl")


def fingerprint(loss: object) -> str:
    """Returns twelve hexadecimal digits that change whenever the code or the attributes of `loss` do."""
    description = _Describer(home=type(loss).__module__).describe(loss)
    return short_digest(description, 12)


class _Describer:
    """Turns objects into plain lists and strings. `home` is the module of the loss's class."""

    def __init__(self, home: str) -> None:
        self._home = home
        self._visited: dict[int, object] = {}  # It holds each object, so that no other can take its id.

    def describe(self, value: Any) -> Any:
        """Returns nested lists of strings and numbers that stand for `value`, and are the same in every process."""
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
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            return self._instance(value)
        if not self._is_own(value.__module__):
            # A library's code counts by its name, but it may wrap a function of the researcher's.
            return [value.__qualname__, self.describe(getattr(value, "__wrapped__", None))]
        return self._function(value) if inspect.isfunction(value) else self._class(value)

    def _is_own(self, module_name: str) -> bool:
        """Returns whether a module is the researcher's, and not part of Python, of a library or of this package."""
        if module_name == self._home:
            return True
        package = module_name.partition(".")[0]
        home_package = self._home.partition(".")[0]
        if package == home_package and package != "kd_incremental":  # The researcher's package may be installed.
            return True
        if module_name not in sys.modules:  # An experiment's file is run, not imported.
            return True
        file = getattr(sys.modules[module_name], "__file__", None)
        return file is not None and not any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)

    def _class(self, kind: type) -> Any:
        """Describes a class by its bases and its members."""
        members = {name: member for name, member in vars(kind).items() if name not in _NOT_BEHAVIOUR}
        return self.describe([kind.__bases__, members])

    def _function(self, function: types.FunctionType) -> Any:
        """Describes a function by its bytecode, its defaults, its closure and the globals that it reads."""
        closure = [variable.cell_contents for variable in function.__closure__ or ()]
        return [
            self._instructions(function.__code__),
            self.describe([function.__defaults__, function.__kwdefaults__, closure, self._globals_read(function)]),
        ]

    def _globals_read(self, function: types.FunctionType) -> dict[str, Any]:
        """Returns the globals that a function names, and what it may read from those that are own modules."""
        names = _names_in(function.__code__)
        found = {name: function.__globals__[name] for name in names if name in function.__globals__}
        own_modules = [value for value in found.values() if inspect.ismodule(value) and self._is_own(value.__name__)]
        for module in own_modules:
            members = vars(module)
            found |= {f"{module.__name__}.{name}": members[name] for name in names if name in members}
        return found

    def _instructions(self, code: types.CodeType) -> Any:
        """Describes bytecode as pairs of an operation and its argument, nested functions included."""
        pairs = []
        for instruction in dis.get_instructions(code):
            if instruction.opname == "NOP":  # It only marks a line, so it comes and goes with the formatting.
                continue
            argument = instruction.argval
            described = self._instructions(argument) if inspect.iscode(argument) else self.describe(argument)
            pairs.append([instruction.opname, described])
        return pairs

    def _instance(self, value: Any) -> Any:
        """Describes any other object by its numbers, the function behind it, or its attributes, config or repr."""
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
        holds_address = " at 0x" in text  # An address differs from one process to the next.
        return self.describe([type(value), None if holds_address else text])


def _names_in(code: types.CodeType) -> list[str]:
    """Returns the global names and attributes that a function's code uses, its nested functions included."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if inspect.iscode(constant):
            names.update(_names_in(constant))
    return sorted(names)
