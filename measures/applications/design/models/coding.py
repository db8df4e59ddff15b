"""A formula in coded units: each range runs from -1 to 1, and each category's effects sum to zero.

Coefficients can then be compared, whatever the factors' own units and the order of the labels.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ....solver.support.checks import Array
from .formula import Formula, in_plain_types
from .syntax import CENTRING, QUOTED, columns_in, is_polynomial, syntax_of

SAME_SPAN = 1e-6  # a column that others leave a smaller share of is their combination


class Coded(Formula):
    """`formula` has been used on `table`. `ranges` has the low and high ends of numeric factors.

    A factor that enters through anything but sums, products and whole powers keeps its own units,
    since log(dose) has no meaning at -1. With `symmetric`, a category gets orthonormal contrasts,
    which favour none of its levels; otherwise each coefficient is a level's distance from the mean.
    """

    def __init__(
        self, formula: Formula, ranges: Mapping[Any, tuple[float, float]], symmetric: bool
    ) -> None:
        self.text, self.spec, self.terms, self.factors = formula.text, None, None, []
        self._plain, self._contrast = formula.spec, "_contr.poly" if symmetric else "_contr.sum"
        self._renamed: dict[str, str] = {}
        self._unscaled: dict[str, str] = {}
        factors = [factor for term in formula.spec.formula for factor in term.factors]
        curved = {n for factor in factors if not is_polynomial(factor) for n in columns_in(factor)}
        ranges = {n: ends for n, ends in ranges.items() if not formula.takes_as_labels(n)}
        self.ranges = {n: ranges[n] for n in formula.factors if n in ranges and n not in curved}
        self.uncoded = [name for name in formula.factors if name in ranges and name in curved]

    def __call__(self, table: Any) -> Array:
        table = in_plain_types(table)
        for name, (low, high) in self.ranges.items():
            table[name] = (table[name].astype(float) - (low + high) / 2) / ((high - low) / 2)
        X = super().__call__(table)
        self.terms = list(self.spec.column_names)
        for new, old in self._renamed.items():
            count = len(self._plain.encoder_state[old][1]["categories"])
            is_contrast = [f"{new}[." in term or f"{new}[^" in term for term in self.terms]
            X = X * np.where(is_contrast, count**0.5, 1)  # a mean square of 1, as -1 and 1 have
            self.terms = [term.replace(new, old) for term in self.terms]
        for new, old in self._unscaled.items():
            self.terms = [term.replace(new, old) for term in self.terms]
        return X

    def parsed(self, table: Any) -> Any:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        def unscaled(factor: Any) -> Any:
            """Return the factor without its own centring and scaling. A coded factor has its unit
            already, and scale(x) would give it another."""
            if factor.eval_method.name != "PYTHON" or not columns_in(factor) <= set(self.ranges):
                return factor
            pattern = rf"({QUOTED})|\b(?:{'|'.join(CENTRING)})\("
            new = re.sub(pattern, lambda found: found[1] or "_center(", factor.expr)
            self._unscaled[new] = factor.expr
            return Factor(new, eval_method="python")

        def recoded(factor: Any) -> Any:
            kind, _ = self._plain.encoder_state.get(factor.expr, (None, {}))
            if kind is None or kind.name != "CATEGORICAL":
                return unscaled(factor)
            source = factor.expr
            if factor.eval_method.name == "LOOKUP":
                if "`" in source:  # it is about to become code
                    raise ValueError(f"column {source!r} has a backtick in its name; rename it")
                source = f"`{source}`"
            elif source.startswith("C("):
                tree, aliases = syntax_of(factor)
                source = ast.unparse(getattr(tree, "args", [tree])[0])
                for alias, name in aliases.items():
                    source = source.replace(alias, f"`{name}`")
            self._renamed[new := f"_C({source}, {self._contrast})"] = factor.expr
            return Factor(new, eval_method="python")

        terms = [Term(map(recoded, term.factors)) for term in self._plain.formula]
        return SimpleFormula(terms, _ordering="none")


def ranges_of(table: Any) -> dict[Any, tuple[float, float]]:
    numeric = [name for name, dtype in table.dtypes.items() if dtype.kind in "biuf"]
    ends = {name: (float(table[name].min()), float(table[name].max())) for name in numeric}
    return {name: (low, high) for name, (low, high) in ends.items() if low < high}


def conversion(plain: Array, coded: Array) -> tuple[Array, np.ndarray]:
    """Return the matrix T with plain @ T = coded, and the coded columns for which there is none."""
    sizes = np.maximum(np.abs(plain).max(axis=0), 1e-300)
    T = np.linalg.lstsq(plain / sizes, coded, rcond=1e-14)[0] / sizes[:, None]
    left = np.linalg.norm(plain @ T - coded, axis=0)
    return T, np.flatnonzero(left > SAME_SPAN * np.linalg.norm(coded, axis=0))


def another_model(terms: list[str], changed: np.ndarray) -> str:
    return (
        f"in coded units this is another model, since it has {terms[changed[0]]} without all the "
        "lower terms, down to the intercept"
    )
