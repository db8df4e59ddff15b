"""What a functional or a loss says of itself, and when that may be believed."""

from typing import Any, Generic, Protocol

import numpy as np


def is_ours(kind: type) -> bool:
    """Tell whether a class is the library's own. Those share out their own work among threads, and
    neither change nor keep an array. A user's subclass may do anything."""
    return kind.__module__.startswith("measures.")


def is_simulated(f: Any) -> bool:
    """Tell whether f is one of ours, or extends one, whose values come from random draws."""
    return any(map(is_ours, type(f).__mro__)) and callable(declared(f, "draw"))


def least_value(f: Any) -> float:
    """Return a number that one of our functionals or losses never falls below, or else -inf."""
    return getattr(f, "least", -np.inf) if is_ours(type(f)) else -np.inf


def kind_of(thing: Any) -> Any:
    """Return the library's class that this one is, or extends."""
    return next(filter(is_ours, type(thing).__mro__))


def declared(f: Any, member: str, methods: tuple[str, ...] = ("value", "gradient")) -> Any:
    """Return an optional member of f, or None if one of the methods was overridden after it.

    A claim such as `convex` is about the methods that its class had. If it is set on the object, it
    is as old as the user's last __init__, which may have set it. If a wrapper passes it on, it is
    about the methods of what is wrapped.
    """
    claim, own, classes = getattr(f, member, None), getattr(f, "__dict__", {}), type(f).__mro__
    if claim is None or (member not in own and own.keys() & methods):
        return None
    if is_ours(type(f)):
        return claim
    if member in own:
        makers = [k for k in classes[:-1] if "__init__" in vars(k) and not is_ours(k)]
        makers = [k for k in makers if k not in (Protocol, Generic)]
        owners = [k for k in classes if makers and (k in makers or member in vars(k))]
    else:
        owners = [k for k in classes if member in vars(k)]
        if not owners and any(_implements(k, method) for k in classes for method in methods):
            return None
    return None if owners and _is_overridden_after(owners[0], classes, methods) else claim


def _is_overridden_after(owner: type, classes: tuple[type, ...], methods: tuple[str, ...]) -> bool:
    """Tell whether a user's class has replaced one of the methods that `owner` knew.

    A mixin has no such method of its own. It is taken to mean the first version that there is.
    """
    for method in methods:
        versions = [kind for kind in classes if _implements(kind, method)]
        known = [kind for kind in versions if issubclass(owner, kind)] or versions[-1:]
        is_replaced = bool(versions) and versions[0] is not known[0]
        if is_replaced and not (is_ours(owner) and is_ours(versions[0])):
            return True
    return False


def _implements(kind: type, method: str) -> bool:
    is_our_protocol = is_ours(kind) and Protocol in kind.__bases__
    is_abstract = getattr(vars(kind).get(method), "__isabstractmethod__", False)
    return method in vars(kind) and not is_abstract and not is_our_protocol
