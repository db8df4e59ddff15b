"""`minimize`, the entry point for problem (2.1)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .modelling.penalty import penalised, read_penalty
from .modelling.reduction import Reduction
from .modelling.units import natural_units
from .solver.arguments import default_method, read_options
from .solver.core.composite import Composite
from .solver.core.functional import Functional
from .solver.core.functionals import LogDeterminant
from .solver.core.measure import ContinuousSpace, Measure
from .solver.core.options import Options, read_start
from .solver.core.result import Result
from .solver.core.sums import Sum, tested
from .solver.steps.mass_bound import solve_and_bound_mass
from .solver.support.checks import TOLERANCE, as_truth
from .solver.support.declarations import declared
from .solver.support.posed import MOST_ENTRIES, TOO_LARGE, ProofWriter

SIMULATED_TOL, SIMULATED_ITERATIONS = 0.2, 25  # so many iterations take about 400,000 steps


class Usual(float):
    """A default that can be told from the same number given by the user."""


USUAL_TOL, USUAL_MASS = Usual(1e-8), Usual(1.0)


def minimize(
    f: Functional,
    mass: float | None = USUAL_MASS,
    constraints: Any = (),
    upper: ArrayLike | None = None,
    method: str = "newton",
    tol: float = USUAL_TOL,
    start: ArrayLike | Measure | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    *,
    convex_constraints: bool = False,
    atol: float | None = None,
    prove: bool | None = None,
    signed: bool | str = False,
    penalty: Any = 0,
) -> Result:
    """Find the measure on `f.points` that minimises f, with a gap that proves it.

    For a Composite, an Energy or a sum of those, they may be a Box.
    Constraints are then Moments, bounds on such functionals, or a function of the points.

    mass
        The total mass, or None to leave it free. With `signed` and a `penalty` it is free unless
        you give it.
    constraints
        One or several of Moment, `f <= bound`, and SciPy's LinearConstraint and
        NonlinearConstraint, which act on the weights. Or a function of the points that gives those.
    upper
        A cap on the weight of each point: one number, or one per point.
    method
        "newton", or the paper's "steepest" (linear equalities only) or "renorm" (linear only).
    tol, atol
        Stop when the gap is at most tol times what is at stake, and tol times the integral of
        abs(gradient); or else at most atol. By default atol accepts rounding error, up to 1e-5 of
        the stake. For a PoissonFunctional the default tol is 0.2.
    start
        Weights, or a Measure on any points. It is scaled to the mass and made feasible.
    max_iter, max_time
        Limits on the whole call. Reaching one gives the status "stopped" and a ConvergenceWarning.
    callback
        Gets the Result so far after each iteration. It returns True to stop the run.
    progress
        Whether to show a progress bar. By default, long runs in a terminal do.
    convex_constraints
        Whether to assume that each nonlinear constraint is a convex function bounded above, or a
        concave one bounded below. With that, and a `jac` for each, the result can be certified.
    prove
        On a Box: True goes on with the proof until a limit is reached, and False only searches.
        By default the proof gets a bounded effort. Without it a result is "converged".
    signed
        True allows negative weights, and "complex" complex ones. `mass` then bounds the total
        variation from above, and `upper` the size of each weight.
    penalty
        Adds this multiple of the total variation to the functional. It may also be a value per
        point, or a function of the points.

    >>> import numpy as np
    >>> from measures import minimize, DOptimality, Moment, grid
    >>> x = grid((-1, 1), mesh=0.01)
    >>> budget = Moment(np.square, ub=0.4)
    >>> minimize(DOptimality(np.vander(x, 3), x), constraints=budget).measure.support().weights
    array([0.2, 0.6, 0.2])
    """
    are_complex = isinstance(signed, str) and signed == "complex"
    if isinstance(signed, str) and not are_complex:
        raise ValueError(f'signed must be True, False or "complex", not {signed!r}')
    is_signed = are_complex or as_truth("signed", signed)
    if is_signed and method != "newton":
        raise ValueError("the paper's procedures move non-negative mass; leave method out")
    penalty = read_penalty(penalty, getattr(f, "points", None))
    options = read_options(
        mass=None if mass is USUAL_MASS and is_signed and penalty is not None else mass,
        constraints=constraints,
        upper=upper,
        method=method,
        tol=SIMULATED_TOL if tol is USUAL_TOL and declared(f, "is_simulated") else tol,
        atol=atol,
        start=None if is_signed else start,
        max_iter=max_iter,
        max_time=max_time,
        callback=callback,
        progress=progress,
        convex_constraints=convex_constraints,
        prove=prove,
    )
    if declared(f, "is_simulated"):
        options = options.but(most_iterations=SIMULATED_ITERATIONS)
    if is_on_a_box := isinstance(getattr(f, "points", None), ContinuousSpace):
        if declared(f, "on") is None or not hasattr(f, "gradient_terms"):
            raise TypeError(
                "on a Box, f must be a Composite, an Energy or a sum of those, with its own value "
                "and gradient; or give finitely many points, such as grid(...)"
            )
        options.require_continuous()
        f = tested(f, options.rules, None if is_signed else options.mass)
    reduce = partial(_reduced, penalty, 4 if are_complex else 1 + is_signed)
    weights = "complex" if are_complex else "real" if is_signed else "non-negative"
    if any(getattr(item, "for_all", None) is not None for item in options.rules.given):
        from .modelling.for_all import ForAll

        result = (exchange := ForAll(partial(reduce, f), options, start)).result()
        posed = {"multipliers": exchange.multipliers, "is_relaxed": bool(exchange.boxes)}
        result = with_writer(result, f, exchange.options, weights=weights, penalty=penalty, **posed)
    else:
        started = None
        if is_on_a_box and start is None:
            from .modelling.equalities import with_penalised_start

            started = with_penalised_start(reduce, f, penalty, options)
        result = (started or reduce(f, options, start)).result(options)
        result = with_writer(result, f, options, weights=weights, penalty=penalty)
    if is_on_a_box and result.converged:
        _require_own_value(f, result.measure)
    is_default = mass is USUAL_MASS and options.mass and (is_signed or isinstance(penalty, float))
    if is_default and result.measure.mass > 1 - TOLERANCE:
        return replace(result, message=f"{result.message}; the default mass of 1 binds")
    return result


def with_writer(result: Result, f: Any, options: Options, **posed: Any) -> Result:
    """Return the result, able to write its proof. It keeps f only if the checker may take it."""
    options, entries = options.but(callback=None, start=None), 0.0
    for _, term in f.terms if isinstance(f, Sum) else [(1, f)]:
        if not isinstance(term, Composite | LogDeterminant):
            reason = f"the checker does not know the functional {type(term).__name__}"
            return replace(result, _writer=ProofWriter(reason))
        work = getattr(term, "pass_work", None) or 0  # two for each entry
        entries += work / 2 if isinstance(term, Composite) else term._rows.size

    def write(result: Result, path: Any) -> None:
        from .proofs.functionals import posed_of
        from .proofs.writer import save_proof

        save_proof(result, partial(posed_of, f, options, result, **posed), path)

    return replace(result, _writer=ProofWriter(write if entries <= 2 * MOST_ENTRIES else TOO_LARGE))


def _reduced(penalty: Any, phases: int, f: Any, options: Options, start: Any) -> Reduction:
    is_on_a_box = isinstance(getattr(f, "points", None), ContinuousSpace)
    has_one_unit = options.mass or penalty is not None or is_on_a_box
    may_rescale = not has_one_unit and options.method is default_method
    units = natural_units(f, options.rules) if may_rescale else None
    if phases > 1 or units is not None:
        return _lifting(is_on_a_box, phases)(f, options, penalty, phases, units).reduced(start)
    options = options.but(start=read_start(start))
    if is_on_a_box:
        from .modelling.on_a_box import on_a_box

        return on_a_box(penalised(f, penalty), options)
    problem = options.problem_of(penalised(f, penalty))
    return Reduction(partial(solve_and_bound_mass, problem, options), lambda: problem.f.points)


def _lifting(is_on_a_box: bool, phases: int) -> Any:
    if is_on_a_box:
        from .modelling.signed_on_a_box import SignedOnABox

        return SignedOnABox
    if phases == 4:
        from .modelling.phase_exchange import PhaseExchange

        return PhaseExchange
    from .modelling.signed import Signed

    return Signed


def _require_own_value(f: Any, answer: Measure) -> None:
    """On a Box the solver sees only `f.on(points)`, so the user's own object is asked last."""
    kept = np.union1d(0, np.flatnonzero(answer.weights))  # there may be no atom
    atoms = Measure(answer.points[kept], answer.weights[kept])
    own, solved = f.value(atoms), f.on(atoms.points).value(atoms.weights)
    if not np.isclose(own, solved, rtol=TOLERANCE, atol=0):
        raise ValueError(
            f"f.value is {own:.10g} at the answer, but the functional that f is built on gives "
            f"{solved:.10g}; write f as a Composite, or give finitely many points"
        )
