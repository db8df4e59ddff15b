"""What a functional or a loss says of itself, and whether that still holds.

An optional member, such as `convex`, is a statement about the methods that its class had. It is
believed from any class, until one of those methods is replaced:

>>> class Square:
...     convex = True
...     def value(self, z): return z @ z
>>> class Same(Square): pass
>>> class Negated(Square):
...     def value(self, z): return -z @ z
>>> declared(Same(), "convex"), declared(Negated(), "convex")
(True, None)
"""

from functools import lru_cache
from typing import Any, Generic, Protocol

import numpy as np

EVALUATION = "value", "gradient"


def declared(f: Any, member: str, methods: tuple[str, ...] = EVALUATION) -> Any:
    """Return an optional member of f, or None if one of the methods was replaced after it."""
    claim, own = getattr(f, member, None), getattr(f, "__dict__", {})
    if claim is None or (member not in own and any(map(own.get, methods))):
        return None
    kind: Any = type(f)
    versions = member in vars(kind), *(getattr(kind, method, None) for method in methods)
    return claim if _holds(kind, member, member in own, methods, versions) else None


def is_pure(f: Any) -> bool:
    """Tell whether f says that it neither changes nor keeps an array, and so needs no copies."""
    return declared(f, "is_pure", (*EVALUATION, "hessian", "max_step")) is True


def least_value(f: Any) -> float:
    """Return a number that a functional or a loss never falls below, or else -inf."""
    return least if isinstance(least := declared(f, "least"), int | float) else -np.inf


@lru_cache(maxsize=1024)  # the last argument tells it when a class has been changed
def _holds(kind: type, member: str, is_on_object: bool, methods: tuple[str, ...], _: Any) -> bool:
    """Tell whether the class that made the statement knew the methods that `kind` has."""
    classes = [k for k in kind.__mro__ if k not in (object, Protocol, Generic)]
    versions = [[k for k in classes if _implements(k, method)] for method in methods]
    makers = [k for k in classes if is_on_object and _may_set(k, member)]
    if is_on_object and not makers:  # it was set by hand
        return True
    owner = next((k for k in classes if k in makers or member in vars(k)), None)
    if owner is None:  # a wrapper passes it on, with the methods of what it wraps
        return not any(versions)
    # A mixin has no such method of its own. It is taken to mean the first version that there is.
    known = [[k for k in each if issubclass(owner, k)] or each[-1:] for each in versions]
    return all(its[:1] == each[:1] for its, each in zip(known, versions, strict=True))


def _may_set(kind: type, member: str) -> bool:
    """Tell whether the class has an __init__ that may have set the member on the object."""
    names = getattr(getattr(vars(kind).get("__init__"), "__code__", None), "co_names", None)
    return "__init__" in vars(kind) and not (hasattr(kind, member) and member not in (names or ()))


def _implements(kind: type, method: str) -> bool:
    return method in vars(kind) and not getattr(vars(kind)[method], "__isabstractmethod__", False)
