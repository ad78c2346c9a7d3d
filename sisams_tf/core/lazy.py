"""Modules that are imported on first use: reading or drawing a stored solution needs none of them."""

import importlib
from typing import Any


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # tools that inspect a module's globals
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


tf, tfp = _LazyModule("tensorflow"), _LazyModule("tensorflow_probability")
own_constraints = _LazyModule("sisams_tf.constraints.own")
"""For `subject_to`, the one call from this folder to another: it is a space's method, and it needs the tracer."""
products = _LazyModule("sisams_tf.core.spaces.product")
"""For `a * b`, which every space has, and which makes a space itself."""
