"""The one way up from a method, such as `plot` or `+`, to a folder that builds on its class."""

from importlib import import_module
from typing import Any


def on_demand(module: str) -> Any:
    """Return a module of the library, which is loaded only now. So a solve needs no Matplotlib."""
    return import_module(f"measures.{module}")
