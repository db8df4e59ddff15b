"""`rate_design`: what a run sheet will be able to tell, before any run is made.

With regressors X and a covariance V of the runs, in units of the noise's variance, the estimates
have the covariance C = inv(X' inv(V) X). Everything here follows from that.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...engine import Box
from ...solver.support.checks import Array, Index, as_finite, as_positive, suggestion, warn
from ...solver.support.limits import require_memory
from ...solver.support.positions import squeezed
from .blocks import BlockEffects, has_intercept, read_ratio
from .experiment import RELATIVE, Experiment, is_rowwise
from .models.coding import Coded, another_model, conversion, ranges_of
from .models.formula import Formula, require_columns
from .models.model import Nominals
from .quadrature import sample_of
from .sheets import as_table, block_column, with_counts, without_counts
from .target import positions

if TYPE_CHECKING:
    from pandas import DataFrame

ALIASED = 1e-9  # a singular value below this share of the largest is zero
REGION_POINTS = 8192


def rate_design(
    model: str,
    runs: Any,
    effect: float | Mapping[str, float] = 1,
    alpha: float = 0.05,
    *,
    blocks: str | bool | None = None,
    variance_ratio: float | None = None,
    region: Any = None,
    counts: Any = None,
) -> "Rating":
    """Judge a run sheet, in coded units: each range is -1 to 1, and categories sum to zero.

    model, runs, counts
        A formula, and a table with a row per run. `counts` repeats the rows: it is the name of a
        column, or a number for each row.
    effect, alpha
        The power is that of a two-sided test at level `alpha`, for a coefficient of `effect` times
        the noise's standard deviation. A dict gives the effects of some terms; the rest have 1.
    blocks, variance_ratio
        The column that names the blocks: by default `block`, if the model does not use it; False
        for none. Their effects are fixed, or else random with this variance over the noise's.
    region
        A Box or a table, which sets the ranges and where predictions are made. By default they are
        the runs' own ranges and levels.

    >>> from measures import factorial, rate_design
    >>> rating = rate_design("a + b + c", factorial(a=(0, 9), b=(1, 2), c=(5, 7), levels=2))
    >>> rating.table().loc["a"].round(3).to_dict()
    {'std_error': 0.354, 'vif': 1.0, 'df': 4.0, 'power': 0.572}
    """
    if not isinstance(model, str):
        raise TypeError('rate_design needs a formula as the model, such as "temp * time"')
    if not as_positive("alpha", alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha}")
    formula, sheet = Formula(model), as_table(with_counts(runs, counts, "counts"))
    if sheet is None:
        raise TypeError("runs must be a table with a row per run, such as plan.table()")
    if not is_rowwise(lambda index: [formula(sheet.iloc[index])], [formula(sheet)], is_exact=True):
        raise ValueError(RELATIVE.format("a rating"))
    sheet = _repeated(sheet, formula.factors)
    places = _places(formula, sheet, region)
    ranges = ranges_of(places)
    if isinstance(region, Box):
        ends = zip(region.names, region.low, region.high, strict=True)
        ranges |= {name: (low, high) for name, low, high in ends if name in ranges}
    coded = Coded(formula, ranges, symmetric=False)
    X, terms = coded(sheet), list(coded.terms or [])
    if len(changed := conversion(formula(places), coded(places))[1]):
        warn(another_model(terms, changed))
    block = _read_blocks(sheet, formula.factors, blocks, variance_ratio)
    ratio = 0.0 if block.max() == 0 else read_ratio(variance_ratio)
    effects = BlockEffects.of(block, ratio, has_intercept(coded(places)))
    covariance = _covariance(effects.whitened(X), terms, effects, len(sheet))
    sizes = _read_effect(effect, terms)
    return Rating(terms, sizes, float(alpha), covariance, X, effects, coded, sheet, places)


@dataclass(frozen=True, eq=False, repr=False)
class Rating:
    """What `rate_design` returns. Errors and variances are in units of the noise's."""

    terms: list[str]
    _effect: Array
    _alpha: float
    _covariance: Array
    _X: Array
    _blocks: BlockEffects
    _coded: Coded
    _sheet: Any
    _places: Any

    @property
    def covariance(self) -> "DataFrame":
        """Return the covariance of the estimated coefficients."""
        from pandas import DataFrame

        return DataFrame(self._covariance.copy(), self.terms, self.terms)

    def table(self) -> "DataFrame":
        """Return a row per term. `vif` is its variance, over what it would be if it were orthogonal
        to the other terms and to the blocks. `df` is its test's degrees of freedom: with none there
        is no test, and no power."""
        from pandas import DataFrame

        variances, X, df = self._covariance.diagonal(), self._X, self._degrees_of_freedom()
        spreads = np.sum((X - X.mean(axis=0) * self._has_constant) ** 2, axis=0)
        vif = np.where(np.ptp(X, axis=0) > 0, variances * spreads, np.nan)
        power = _power(np.abs(self._effect) / np.sqrt(variances), df, self._alpha)
        columns = {"std_error": np.sqrt(variances), "vif": vif, "df": df, "power": power}
        return DataFrame(columns, self.terms).rename_axis("term")

    def aliases(self, larger: str) -> "DataFrame":
        """Return the bias in each coefficient from a unit coefficient of each term that `larger`
        adds."""
        from pandas import DataFrame

        formula = Formula(larger)
        formula(self._sheet)
        ranges = ranges_of(self._sheet) | self._coded.ranges
        omitted = Coded(formula, ranges, symmetric=False)
        X, names = omitted(self._sheet), omitted.terms or []
        own = {frozenset(term.split(":")) for term in self.terms}  # a:b is b:a
        new = [j for j, term in enumerate(names) if frozenset(term.split(":")) not in own]
        white = self._blocks.whitened
        biases = self._covariance @ white(self._X).T @ white(X[:, new])
        return DataFrame(biases.round(12) + 0.0, self.terms, [names[j] for j in new])

    def prediction_variance(self, points: Any = None) -> Array:
        """Return the variance at each row of a table, or at points spread evenly over the
        region."""
        table = self._places if points is None else as_table(points)
        if table is None:
            raise TypeError(f"points must be a table with the columns {self._coded.factors}")
        X = self._coded(table)
        return np.sum((X @ self._covariance) * X, axis=1)

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        """Draw the prediction variance, against the fraction of the region that does at least as
        well. Draw several ratings on one `ax` to compare them."""
        from .plots import plot_fraction_of_space

        return plot_fraction_of_space(self.prediction_variance(), label, ax)

    def __repr__(self) -> str:
        kept = "".join(f"; {name} keeps its own" for name in self._coded.uncoded)
        count, precision = self._blocks.columns.shape[1], self._blocks.precision
        blocks = f" in {'random' if precision else 'fixed'} blocks" if count else ""
        return (
            f"{len(self._X)} runs{blocks}, rated in coded units (ranges are -1 to 1, and "
            f"categories sum to zero{kept})\n{self.table().round(3).to_string()}"
        )

    @property
    def _has_constant(self) -> bool:
        return bool(np.any(np.ptp(self._X, axis=0) == 0))

    def _degrees_of_freedom(self) -> Array:
        """Return those of each term's test. With random blocks, Satterthwaite's: 2 v^2 /
        var(estimate of v) for each variance v, when the two components are estimated by REML. In a
        balanced design they are exact."""
        (n, p), Z, precision = self._X.shape, self._blocks.columns, self._blocks.precision
        if not precision:
            return np.full(p, float(n - p - Z.shape[1]))
        require_memory(f"the covariance of {n:,} runs", 32.0 * n * n)
        root = self._blocks.whitened(np.eye(n))
        estimator = self._covariance @ (root @ self._X).T @ root
        P = root @ root @ (np.eye(n) - self._X @ estimator)
        PZ = P @ Z
        cross = np.sum(PZ**2)
        information = np.array([[np.sum(P**2), cross], [cross, np.sum((Z.T @ PZ) ** 2)]])
        slopes = np.array([np.sum(estimator**2, axis=1), np.sum((estimator @ Z) ** 2, axis=1)])
        inverse = np.linalg.pinv(information, ALIASED) if n > p else 0 * information
        outside = np.abs(information @ inverse @ slopes - slopes).max(axis=0)
        unknown = outside > 1e-6 * slopes.max(axis=0)
        spread = np.where(unknown, np.inf, np.sum(slopes * (inverse @ slopes), axis=0))
        return (self._covariance.diagonal() ** 2 / spread).round(9)


def _power(shift: Array, df: Array, alpha: float) -> Array:
    """Return the power of the two-sided t-test, from the non-central F distribution."""
    from scipy import stats

    df = np.where(df > 0, df, np.nan)
    with np.errstate(all="ignore"):
        power = stats.ncf.sf(stats.f.isf(alpha, 1, df), 1, df, np.clip(shift**2, 1e-12, 1e9))
    return np.where(shift > 0, power, np.where(np.isnan(df), np.nan, alpha))


def _covariance(white: Array, terms: list[str], effects: BlockEffects, n: int) -> Array:
    sizes = np.linalg.norm(white, axis=0)
    sizes = np.where(sizes > ALIASED * sizes.max(), sizes, 1.0)
    triangle = np.linalg.qr(white / sizes, "r")
    _, singular, directions = np.linalg.svd(triangle)
    rank = int(np.sum(singular > ALIASED * singular[0]))
    if rank == len(terms):
        root = directions.T / singular / sizes[:, None]
        return root @ root.T
    if n < len(terms):
        raise ValueError(f"{n} runs cannot estimate {len(terms)} parameters")
    lost = [t for t, part in zip(terms, directions[rank:].T, strict=True) if abs(part).max() > 1e-6]
    cure = "drop some of them, or add runs"
    if effects.columns.size and not effects.precision:
        cure = f"if they are constant within blocks, give a variance_ratio; otherwise {cure}"
    raise ValueError(f"these runs cannot tell apart, or estimate, {', '.join(lost)}: {cure}")


def _repeated(sheet: Any, factors: list[Any]) -> Any:
    sheet, counts = without_counts(sheet, factors, "runs")
    if counts is None:
        return sheet
    if not np.allclose(counts, counts.round(), 0, 1e-9) or not counts.any():
        raise ValueError(
            "the runs have weights that are not whole numbers; rate design.exact(n).table()"
        )
    require_memory(f"{counts.sum():,.0f} runs", 80.0 * counts.sum() * sheet.shape[1])
    return sheet.iloc[np.repeat(np.arange(len(sheet)), counts.round().astype(int))]


def _places(formula: Formula, sheet: Any, region: Any) -> Any:
    """Return points spread evenly over the region."""
    from pandas import DataFrame

    rng = np.random.default_rng(0)
    if isinstance(region, Box):
        experiment = Experiment(Nominals(formula.text, None, None, None), region)
        places = experiment.sheet(squeezed(sample_of(experiment.space, REGION_POINTS)))
    elif region is not None:
        if (places := as_table(region)) is None:
            raise TypeError("region must be a Box with named factors, or a table")
    else:
        ranges = {n: ends for n, ends in ranges_of(sheet).items() if not formula.takes_as_labels(n)}
        columns = {}
        for name in formula.factors:
            is_range = name in ranges and sheet[name].dtype.kind != "b"
            own = (
                np.linspace(*ranges[name], REGION_POINTS)
                if is_range
                else sheet[name].drop_duplicates()
            )
            columns[name] = np.asarray(own)[rng.permutation(REGION_POINTS) % len(own)]
        places = DataFrame(columns, range(REGION_POINTS))
        kinds = {n: t for n, t in sheet.dtypes.items() if t.name == "category" and n in places}
        places = places.astype(kinds)
    require_columns(places, formula.factors)
    return places[formula.factors]


def _read_blocks(sheet: Any, factors: list[Any], blocks: Any, variance_ratio: Any) -> Index:
    if blocks is None or blocks is True:
        blocks = block_column(sheet, factors) or False
    if blocks is False:
        if variance_ratio is not None:
            raise ValueError(
                "variance_ratio needs blocks: a column `block`, or blocks= to name one"
            )
        return np.zeros(len(sheet), np.intp)
    if not isinstance(blocks, str) or blocks not in sheet.columns:
        raise ValueError(f"blocks names no column {blocks!r}; {suggestion(blocks, sheet.columns)}")
    require_columns(sheet, [blocks])
    return sheet[blocks].factorize()[0]


def _read_effect(effect: Any, terms: list[str]) -> Array:
    if not isinstance(effect, Mapping):
        return np.full(len(terms), as_finite("effect", effect, 0))
    sizes, index = np.ones(len(terms)), positions(list(effect), "effect", terms, len(terms))
    sizes[index] = as_finite("effect", list(effect.values()), 1)
    return sizes
