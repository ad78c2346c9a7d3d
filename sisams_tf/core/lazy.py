"""TensorFlow and its bijectors, imported on first use: reading or drawing a stored solution needs neither."""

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
