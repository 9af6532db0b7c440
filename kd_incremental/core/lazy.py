"""TensorFlow, imported at its first use.

A method's file holds both its flags and its losses, and `--help` must answer at once. Such a file takes `tf` from
here, and begins with `from __future__ import annotations`.
"""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["tf"]


class _Lazy:
    """Stands in for the `tensorflow` module, and imports it when an attribute is first read."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that inspect a module must not set off the import.
            raise AttributeError(name)
        return getattr(importlib.import_module("tensorflow"), name)


if TYPE_CHECKING:
    import tensorflow as tf
else:
    tf = _Lazy()
