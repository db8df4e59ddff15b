"""A family: how an observation y arises from its own parameter x, and what we want to know of it.

A family packs each observation, with what is known about it, into a row of `data`. The built-in
ones give log densities less their largest possible value, which keeps digits when counts are huge.
They also say where each observation is informative, which is all that is needed to lay a grid.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....solver.support.checks import (
    Array,
    Mask,
    as_finite,
    as_floats,
    naming_rows,
    refuse,
    require_length,
)
from ....solver.support.declarations import declared
from ....solver.support.labels import labels_of
from ....solver.support.limits import check_time
from .components import Components, Normals, Points

Function = Callable[[Array, Array], Any]
DENSITY = ("log_density",)
LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Family:
    """A mixture of your own. Each function gets y along its first axis and x along its second.

    log_density(y, x)
        Of an observation, given its parameter.
    quantity(y, x)
        What the posterior summaries are of: a number, or a vector along a last axis. By default x.
    sd(y, x)
        If the quantity is still uncertain once x is known, it is normal with this deviation.

    >>> import numpy as np
    >>> from measures import Family, npmle
    >>> waiting = Family(lambda y, x: np.log(x) - x * y, quantity=lambda y, x: 1 / x)
    >>> npmle([1.0, 3.0], waiting, points=[0.25, 0.5, 1]).posterior_mean()
    array([2., 2.])
    """

    domain = -np.inf, np.inf
    discrete = False
    varies = False  # whether it holds a value per observation

    _form = "any"  # of the density. Each class with a density of its own names it
    _is_scale = False  # whether x is the scale of an effect, and not its place
    _labels_columns = False  # whether x only names a column of y
    _takes_a_box = True
    _function: Function | None = None
    _quantity: Function | None = None
    _sd: Function | None = None
    _dimension: int | None = None
    _labels: dict[str, Any]

    def __init__(
        self, log_density: Function, quantity: Function | None = None, sd: Function | None = None
    ) -> None:
        if not (callable(log_density) and all(f is None or callable(f) for f in (quantity, sd))):
            raise TypeError("a Family is made of functions of (y, x)")
        self._function, self._quantity, self._sd = log_density, quantity, sd

    def pack(self, y: Any) -> Array:
        """Check the observations, and give each a row."""
        return np.array(as_finite("y", y, 0, 1, 2), ndmin=1)

    def log_density(self, data: Array, x: Array) -> Array:
        """Return a row per point and a column per observation, without `constant`."""
        logs = _called("family", self._function, data, x)
        if logs.shape != (len(data), len(x)):
            raise ValueError(
                f"family(y, x) has shape {logs.shape}; it must broadcast a column of {len(data)} "
                f"observations against a row of {len(x)} points"
            )
        for row, column in np.argwhere(~(logs < np.inf))[:1]:
            raise ValueError(
                f"family(y, x) is {logs[row, column]} at y = {data[row]}, x = {x[column]}; "
                "a log density must be finite or -inf"
            )
        return logs.T.copy()

    def constant(self, data: Array) -> Array:
        return np.zeros(len(data))

    def locate(self, data: Array) -> tuple[Array, Array]:
        """Return each observation's own estimate of x, and the scale on which its likelihood
        changes."""
        raise ValueError("with your own log density, say where x lies: give points or a Box")

    def informative(self, data: Array) -> np.ndarray:
        return np.ones(len(data), bool)

    def possible(self, data: Array) -> np.ndarray:
        return np.ones(len(data), bool)

    def dimension(self, data: Array) -> int | None:
        return self._dimension

    def components(self, data: Array, x: Array) -> tuple[Array, Array | None]:
        """Return the mean and standard deviation of the quantity of interest, given y and x."""
        quantity = self._quantity
        means = x[:, None] if quantity is None else _by_point("quantity", quantity, data, x)
        return means, None if self._sd is None else _by_point("sd", self._sd, data, x)

    # ---- What only the built-in families know

    def _posteriors(self, data: Array, x: Array) -> Components:
        means, sds = self.components(data, x)
        return Points(means) if sds is None else Normals(*np.broadcast_arrays(means, sds))

    @property
    def _has_signs(self) -> bool:
        """Tell whether the quantity of interest has a sign that is worth a rate."""
        return self.domain[0] < 0

    def _read_points(self, points: Array | None, data: Array) -> Array | None:
        """Return the points on which x may lie, from the user's. None is anywhere."""
        return points

    def _own_intervals(self, data: Array) -> tuple[Array, Array] | None:
        """If the data leave mass only finitely many places, return them as intervals and points."""
        return None

    def _likelihood(self, data: Array, counts: Array, points: Array) -> Any:
        """Return a functional that needs no densities, or None."""
        return None

    def _follow(self, fitted: Any, points: Array) -> None:
        """Prepare to read new observations, for a prior on these points."""

    def _whitened(self, data: Array) -> Array:
        """Return each normal observation, followed by its whitening matrix."""
        raise NotImplementedError

    def _can_be_condensed(self, data: Array) -> bool:
        """Tell whether the density is a smooth function of y and sd, as `compression` needs."""
        return False

    def _stabilised(self, x: Array) -> Array:
        """Return x on a scale on which observations of every size are equally precise."""
        return x

    def _peak_form(self, data: Array) -> tuple[Array | float, ...] | None:
        """Return the coefficients and the power that `bounds.PeakedSum` defines, if they exist."""
        return None

    def _last_visit(self, data: Array) -> float:
        """Return the end beyond which the data say nothing of how the mass is spread."""
        return np.inf

    def _may_reach_anywhere(self, data: Array) -> bool:
        """Tell whether no box is known to hold the atoms."""
        return False

    def _crossings(self, data: Array) -> tuple[Array, Array, Array, Array] | None:
        """If atoms may lie beyond all the estimates, return likely locations, their widths, and the
        lower and upper corners of a box that holds every atom."""
        return None

    def _exact(self, data: Array) -> Array:
        """Return the quantity of interest where an observation gives it exactly, and NaN
        elsewhere."""
        return np.full(len(data), np.nan)

    def _gives_x_exactly(self, data: Array) -> Mask:
        """Tell whether an observation says that x itself is exactly its value."""
        return np.zeros(len(data), bool)

    def _with_blanks(self, y: Array) -> Array:
        """Make what is missing say nothing, if the family can. This changes the family."""
        return y

    def _keep(self, **known: tuple[Array, Any]) -> None:
        """Set attributes that may have a value per observation, from the array and from what the
        user gave. `_labels` has the index of each that does, or None."""
        vars(self).update({name: values for name, (values, _) in known.items()})
        each = {name: given for name, (values, given) in known.items() if values.ndim in (1, 3)}
        self._labels = {name: labels_of(given) for name, given in each.items()}
        self.varies = bool(each)


class Overridden(Family):
    """The family of a class with a density of its own. It reads observations as the `given` one
    does, and inherits nothing that depended on the old density, such as where the atoms lie."""

    def __init__(self, given: Family) -> None:
        self.given = given
        kept = ["domain", "discrete", "varies", "log_density", "constant", "dimension"]
        kept += ["informative", "possible", "_quantity", "_sd"]
        kept += [name for name in ("locate", "components") if declared(given, name, DENSITY)]
        vars(self).update({name: getattr(given, name) for name in kept})


def as_trusted(family: Family) -> Family:
    """Return the family, or if a subclass has replaced its density, what still holds of it."""
    return family if declared(family, "_form", DENSITY) else Overridden(family)


def can_locate(family: Family) -> bool:
    return getattr(family.locate, "__func__", None) is not Family.locate


def as_family(family: Any) -> Family:
    if isinstance(family, Family):
        return family.given if isinstance(family, Overridden) else family
    if isinstance(family, type) or not callable(family):
        raise TypeError(
            "family must be one such as Normal(sd=1), Poisson() or Binomial(trials), or a "
            f"function log_density(y, x); got {family!r}"
        )
    return Family(family)


def read_known(
    name: str, given: Any, is_bad: Callable[[Array], Mask], cure: str
) -> tuple[Array, Any]:
    """Read one value, or one per observation. A gap among several waits until the observations
    come."""
    values = as_floats(name, without_na(given), 0, 1).copy()
    with naming_rows(labels_of(given)):
        refuse(name, values, np.where(np.isnan(values), values.ndim == 0, is_bad(values)), cure)
    return values, given


def without_na(given: Any) -> Any:
    """Return it with NaN in place of pandas' own missing value."""
    if hasattr(given, "iloc") and given.isna().to_numpy().any():
        return given.astype(object).where(given.notna(), np.nan)
    return given


def is_not_whole(numbers: Array) -> Mask:
    return ~((numbers >= 0) & (numbers < np.inf) & (numbers == np.floor(numbers)))


def as_whole(name: str, value: Any) -> Array:
    numbers = as_floats(name, value, 0, 1)
    refuse(name, numbers, is_not_whole(numbers), "a count must be a whole number, and not negative")
    return numbers


def beside(y: Array, **known: Array) -> Array:
    """Return a row per observation: y, and then what is known of it."""
    y = np.atleast_1d(y)
    for name, values in known.items():
        if values.ndim:
            require_length(name, values, len(y), "observation")
        refuse(name, values, np.isnan(values), "fill it, or give keep_missing=True")
    return np.column_stack(np.broadcast_arrays(y, *known.values()))


def _called(name: str, function: Any, data: Array, x: Array) -> Array:
    check_time()
    with np.errstate(all="ignore"):
        given = function(data[:, None].copy(), x[None].copy())
    return as_floats(f"{name}(y, x)", given, 0, 1, 2, 3)


def _by_point(name: str, function: Function, data: Array, x: Array) -> Array:
    values = _called(name, function, data, x)
    values = values.reshape(1, 1) if values.ndim == 0 else values
    if (
        values.ndim < 2
        or values.shape[0] not in (1, len(data))
        or values.shape[1] not in (1, len(x))
    ):
        raise ValueError(
            f"{name}(y, x) has shape {values.shape}; it needs an axis of observations, then one of "
            "points"
        )
    return np.broadcast_to(values, (len(data), len(x), *values.shape[2:])).swapaxes(0, 1)
