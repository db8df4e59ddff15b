"""Model formulas over tables, by formulaic. A formula is Python code; a table is only data."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any

import numpy as np

from ....engine import Unsupported, trace
from ....solver.support.checks import ROW_NUMBERS, Array, raising, suggestion
from ....solver.support.threads import blocks_of
from .syntax import QUOTED, columns_in, is_polynomial, warn_of_lost_powers, with_names_as_spelt
from .traced import Factors, traced_terms

MOST_LEVELS = 5000  # of each column, in the rows that a formula is first tried on
BLOCK = 2**17  # numbers in one replay of a tape


class Formula:
    """The first table fixes the coding, such as a factor's levels or the centre in center(x)."""

    _tape: Any = None

    def __init__(self, text: str) -> None:
        self.text = text
        self.spec: Any = None
        self.terms: list[str] | None = None
        self.factors: list[Any] = []
        warn_of_lost_powers(text)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the tape out of a copy."""
        return vars(self) | {"_tape": None}

    def __call__(self, table: Any) -> Array:
        from formulaic.errors import DataMismatchWarning

        if not hasattr(table, "columns"):
            raise TypeError(
                "a formula needs named factors: give a DataFrame, or Box(name=(low, high))"
            )
        if self._tape and (columns := _plain_columns(table, self.factors)) is not None:
            X = np.empty((self._tape.outputs.size, len(table)))
            for rows in blocks_of(len(table), max(BLOCK // self._tape.size, 1024)):
                X[:, rows] = self._tape.replay(columns[:, rows])
            return X.T
        table = in_plain_types(table)
        try:
            with raising(DataMismatchWarning), self._explaining():
                return np.asarray(self._matrix(table), float)
        except DataMismatchWarning:
            raise ValueError(f"the candidates have no level {self._new_levels(table)}") from None

    def factors_in(self, table: Any) -> list[Any]:
        """Return the table's columns that the formula reads, without building any term."""
        with self._explaining():
            return _columns_read(self.parsed(table), table)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        from formulaic.errors import FormulaicError

        try:
            yield
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).partition("\n")[0]
            advice = ". A power is written with **, as in I(a**2)" * ("^" in reason)
            raise ValueError(
                f"the formula {self.text!r} cannot be used: {reason}{advice}"
            ) from None

    def width(self, table: Any) -> int:
        """Return the number of terms, found from a few rows that show the levels; 0 if that
        fails."""
        if self.terms is not None:
            return len(self.terms)
        if not hasattr(table, "columns"):
            return 0
        firsts = [np.flatnonzero(~table[name].duplicated()) for name in table]
        rows = np.unique(np.concatenate([first[:MOST_LEVELS] for first in firsts]))
        try:
            few = in_plain_types(table.iloc[rows])
            return len(copy(self)._matrix(few, "sparse").model_spec.column_names)
        except Exception:  # the whole table will show what is wrong
            return 0

    def _new_levels(self, table: Any) -> str:
        """Name the unknown levels in the plain categorical columns. A term such as C(a + b) has no
        column to look in."""
        new = [
            repr(level)
            for name, (_, state) in self.spec.encoder_state.items()
            for column in {name, name.removeprefix("C(").removesuffix(")")} & set(table.columns)
            for level in dict.fromkeys(table[column])
            if level not in state.get("categories", [level])
        ]
        return "{" + ", ".join(new) + "}" if new else "like these"

    def learn_levels(self, candidates: Any, earlier: Any) -> None:
        """Fix the coding on both tables. Earlier runs may be in a block that is no longer open."""
        from pandas import concat

        self(candidates)
        require_columns(earlier, self.factors)
        self.spec = self._tape = None
        self(concat([candidates[self.factors], earlier[self.factors]], ignore_index=True))

    def _matrix(self, table: Any, output: str = "numpy") -> Any:
        import formulaic

        from .formula_limits import TimedMaterializer

        if self.spec is not None:
            require_columns(table, self.factors)
            return self.spec.get_model_matrix(table, context=_own_names())
        parsed = self.parsed(table)
        used = _columns_read(parsed, table)
        # Unused levels of a categorical column would each become a column of zeros.
        categorical = table.select_dtypes("category")
        trimmed = {str(name): c.cat.remove_unused_categories() for name, c in categorical.items()}
        table = table.assign(**trimmed)
        matrix = formulaic.model_matrix(
            parsed,
            table,
            context=_own_names(),
            output=output,
            na_action="ignore",
            materializer=TimedMaterializer,
        )
        self.spec, self.terms = matrix.model_spec, list(matrix.model_spec.column_names)
        self.factors = used
        self._tape = self._recorded(table, matrix) if output == "numpy" else None
        return matrix

    def _recorded(self, table: Any, matrix: Any) -> Any:
        """Return the formula as a tape if it is a polynomial, or else None. A search evaluates a
        formula hundreds of times, and formulaic takes a millisecond for each term. A polynomial has
        no domain, so its tape serves for any numbers."""
        spec, names, ends = self.spec, self.factors, np.ones(len(self.factors))
        if names and _is_polynomial(spec) and (x := _plain_columns(table[:8], names)) is not None:
            with suppress(Unsupported):
                tape = trace(lambda p: traced_terms(spec, Factors(p, names, {})), -ends, ends)
                if np.allclose(tape.replay(x).T, np.asarray(matrix)[:8], 1e-9, 0):
                    return tape
        return None

    def parsed(self, table: Any) -> Any:
        import formulaic

        from .formula_limits import parser_for

        text = with_names_as_spelt(self.text, table.columns)
        for name in sorted((n for n in map(str, table.columns) if "." in n), key=len, reverse=True):
            if name[0].isalpha():  # Sepal.Length would be an attribute inside a call
                pattern = rf"({QUOTED})|(?<![\w.]){re.escape(name)}(?![\w.(])"
                text = re.sub(pattern, lambda found: found[1] or f"`{found[0]}`", text)
        names = [name for name in table.columns if name != ROW_NUMBERS]
        available = {"__formulaic_variables_available__": names}  # what "." means
        parsed = formulaic.Formula(text, _parser=parser_for(len(table)), _context=available)
        parsed = getattr(parsed, "rhs", parsed)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError(f"the formula {self.text!r} has several parts; give one list of terms")
        return parsed

    @property
    def has_code(self) -> bool:
        terms = self.spec.formula
        return any(factor.eval_method.name == "PYTHON" for t in terms for factor in t.factors)

    def takes_as_labels(self, name: Any) -> bool:
        factors = [f for term in self.spec.formula for f in term.factors if name in columns_in(f)]
        return any(self.spec.encoder_state[f.expr][0].name == "CATEGORICAL" for f in factors)

    def terms_within(self, names: set[Any]) -> int:
        """Return how many terms depend on no other factors than these. The intercept is one."""
        return sum(
            len(columns)
            for term, _, columns in self.spec.structure
            if all(columns_in(factor) <= names for factor in term.factors)
        )


def _columns_read(parsed: Any, table: Any) -> list[Any]:
    factors = {factor for term in parsed for factor in term.factors}
    used = {name for factor in factors for name in columns_in(factor)}
    require_columns(table, sorted(used))
    return [name for name in table.columns if name in used]


def _own_names() -> dict[str, Any]:
    """Return the transforms again, under names that no column is likely to hide."""
    from formulaic.transforms import TRANSFORMS

    return {f"_{name}": transform for name, transform in TRANSFORMS.items()}


def _is_polynomial(spec: Any) -> bool:
    kinds = {kind.name for kind, _ in spec.encoder_state.values()}
    factors = [factor for term in spec.formula for factor in term.factors]
    are_plain = all(is_polynomial(f) and (columns_in(f) or f.expr == "1") for f in factors)
    return are_plain and "CATEGORICAL" not in kinds


def _plain_columns(table: Any, names: list[Any]) -> Array | None:
    """Return a row for each name, if all are there and are numbers with no gaps."""
    if list(table.columns) != names:
        if not set(names) <= set(table.columns):
            return None
        table = table[names]
    values = table.to_numpy()
    if values.dtype.kind not in "iuf" or np.isnan(values.sum()):
        return None
    return values.T.astype(float, copy=False)


def require_columns(table: Any, names: list[Any]) -> None:
    """Require the named columns to exist, and to have no missing values."""
    for name in names:
        if name not in table.columns:
            raise ValueError(f"there is no column {name!r}; {suggestion(name, table.columns)}")
        missing = table[name].isna().to_numpy()
        if missing.any():
            raise ValueError(
                f"column {name!r} has a missing value in row {table.index[missing.argmax()]}; "
                "fill it or remove the row"
            )


def in_plain_types(points: Any) -> Any:
    """Return a copy in floating point, since a power of an integer column overflows without a word;
    and with text and dates as Python's own, since formulaic would read some of them as numbers."""
    if not hasattr(points, "columns"):
        return points.copy()
    from pandas.api.types import is_string_dtype

    kinds: dict[Any, Any] = {}
    for name, dtype in points.dtypes.items():
        if dtype.kind in "iuf" and dtype != np.float64:
            kinds[name] = np.dtype(float)
        elif dtype.kind in "mM" or dtype.name.startswith("period"):
            kinds[name] = np.dtype(object)
        elif not isinstance(dtype, np.dtype) and dtype.name != "category":
            kinds[name] = np.dtype(object) if is_string_dtype(dtype) else dtype
    return points.astype(kinds) if kinds else points.copy()
