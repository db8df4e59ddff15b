"""A description of the public interface, as plain data that two releases can be compared by.

`python tests/interface.py` prints it. Freeze that in tests/release_N/ when a release is made.
"""

import argparse
import dataclasses
import inspect
import json

import measures as ms
from measures import datasets, plots, runner
from measures.runner.catalogue import parameters_of, read_notebook, shipped
from measures.runner.cli import _parser

KINDS = ["position", "either", "*", "keyword", "**"]  # in the order of inspect.Parameter.kind


def signature(function):
    """[name, kind, default] for each parameter. Private ones are no part of the interface."""
    return [
        [p.name, KINDS[p.kind], None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_") and p.name != "self"
    ]


def members(thing):
    """The public attributes, each with its signature if it is a method."""
    names = set(dir(thing))
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    kind = thing if isinstance(thing, type) else type(thing)
    found = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: signature(m) if inspect.isfunction(m) else None for name, m in found.items()}


def exported():
    modules = {"ms": ms, "plots": plots, "runner": runner}
    things = {f"{key}.{n}": getattr(m, n) for key, m in modules.items() for n in m.__all__}
    for name, function in inspect.getmembers(datasets, inspect.isfunction):
        if function.__module__ == datasets.__name__:
            things[f"datasets.{name}"] = function
    return things


def returned():
    """Objects that programs hold, though no exported name builds them, and some that one does."""
    design = ms.optimal_design("a", ms.factorial(a=(0, 1)))
    clusters, coverage = ms.p_means([0, 1, 5], 3), ms.optimal_coverage([0, 1, 5], 3, 1)
    return {
        "design": design,
        "exact design": design.exact(2),
        "fit": ms.npmle([0, 1, 5], ms.Normal(1)),
        "clusters": clusters,
        "path": clusters.path([2]),
        "coverage": coverage,
        "placement": coverage.simulate(0),
        "a box": ms.Box((0, 1)),
        "a DOptimality": ms.DOptimality([[1.0]]),
        "a MixtureLikelihood": ms.MixtureLikelihood([[1.0]]),
        "a PMeans": ms.PMeans([0], [1]),
        "an UncoveredVolume": ms.UncoveredVolume([0], 1),
        "a Normal": ms.Normal(),
        "a MultivariateNormal": ms.MultivariateNormal([[1]]),
        "a Poisson": ms.Poisson(),
        "a Binomial": ms.Binomial(2),
    }


def flags(parser):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            found |= {name: flags(command) for name, command in action.choices.items()}
        elif action.option_strings:
            found |= dict.fromkeys(action.option_strings, action.nargs)
        else:
            found.setdefault("positional", []).append([action.dest, action.nargs])
    return found


def describe():
    things = exported()
    is_error = {n: isinstance(t, type) and issubclass(t, Exception) for n, t in things.items()}
    classes = {n: t for n, t in things.items() if isinstance(t, type) and not is_error[n]}
    scripts = shipped("notebooks") | shipped("papermill_runs")
    return {
        "signatures": {n: signature(t) for n, t in things.items() if callable(t) > is_error[n]},
        "errors": {n: [k.__name__ for k in things[n].__mro__] for n in things if is_error[n]},
        "members": {name: members(thing) for name, thing in (classes | returned()).items()},
        "flags": flags(_parser()),
        "notebooks": {
            name: {key: p.default for key, p in parameters_of(read_notebook(path)).items()}
            for name, path in scripts.items()
        },
    }


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(v)}" for name, v in entries.items())
        + "\n}"
        for part, entries in describe().items()
    ]
    print("{" + ",\n".join(parts) + "}")
