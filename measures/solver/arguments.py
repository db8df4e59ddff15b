"""The options that every entry point shares, and the method that they choose."""

from collections.abc import Iterator
from typing import Any

from .constraints.reading import read_cap, read_rules
from .core.gap import Iterate
from .core.options import Method, Options, Problem, Tolerance, read_start
from .steps.choose import best_vertex, rescaling_descent
from .steps.safeguards import SafeguardedRule
from .support.checks import Array, as_count, as_positive, as_truth, suggestion


def default_method(problem: Problem, start: Array | None, tol: float) -> Iterator[Iterate]:
    """Yield the iterates. Nonlinear constraints are first folded into the functional."""
    if problem.f.draw:
        from .steps.stochastic import stochastic_descent

        yield from stochastic_descent(problem, start, tol)
    elif problem.constraints.nonlinear:
        from .steps.augmented_lagrangian import with_nonlinear

        yield from with_nonlinear(problem, start, tol)
    else:
        direct = best_vertex(problem) if start is None else iter(())
        if problem.f.temperature > 0:
            from .steps.gibbs import gibbs_measure

            direct = gibbs_measure(problem)
        for solution in direct:
            yield solution
            start = solution.weights
        yield from rescaling_descent(problem, start, tol)


def _method(name: Any) -> tuple[Method, int]:
    """Return the method, and the most iterations of one solve."""
    if name not in ("newton", "steepest", "renorm"):
        raise ValueError(f"method must be 'newton', 'steepest' or 'renorm', not {name!r}")
    if name == "newton":
        return default_method, 500
    from .procedures import by_renorm, by_steepest

    return by_steepest if name == "steepest" else by_renorm, 20_000


def read_options(
    *,
    mass: Any = 1.0,
    constraints: Any = (),
    upper: Any = None,
    method: Any = "newton",
    tol: Any = 1e-8,
    atol: Any = None,
    start: Any = None,
    max_iter: Any = None,
    max_time: Any = None,
    callback: Any = None,
    progress: Any = None,
    convex_constraints: Any = False,
    prove: Any = None,
    **unknown: Any,
) -> Options:
    for name in unknown:
        known = read_options.__kwdefaults__ or ()
        raise TypeError(f"there is no option {name!r}; {suggestion(name, known)}")
    method, most_iterations = _method(method)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Result, not {callback!r}")
    return Options(
        method=method,
        stopping_rule=SafeguardedRule,
        most_iterations=most_iterations,
        tolerance=Tolerance(
            as_positive("tol", tol, or_zero=atol is not None),
            None if atol is None else as_positive("atol", atol, or_zero=True),
        ),
        mass=None if mass is None else as_positive("mass", mass),
        rules=read_rules(constraints, as_truth("convex_constraints", convex_constraints)),
        upper=read_cap(upper),
        start=read_start(start),
        max_iter=None if max_iter is None else as_count("max_iter", max_iter),
        max_time=None if max_time is None else as_positive("max_time", max_time, or_zero=True),
        callback=callback,
        progress=progress,
        prove=None if prove is None else as_truth("prove", prove),
    )
