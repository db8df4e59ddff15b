"""Model formulas over tables, by formulaic. A formula is Python code; a table is only data."""

from typing import Any

import numpy as np

from ...basics.checks import Array, raising, suggestion

MOST_LEVELS = 5000  # of each column, in the rows that a formula is first tried on


class Formula:
    """The first table fixes the coding, such as a factor's levels or the centre in center(x)."""

    def __init__(self, text: str) -> None:
        self.text, self.spec = text, None
        self.terms: list[str] | None = None
        self.factors: list[Any] = []

    def __call__(self, table: Any) -> Array:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        if not hasattr(table, "columns"):
            raise TypeError(
                "a formula needs named factors: give a DataFrame, or Box(name=(low, high))"
            )
        table = without_integers(table)
        try:
            with raising(DataMismatchWarning):
                return np.asarray(self._matrix(table), float)
        except DataMismatchWarning:
            raise ValueError(f"the candidates have no level {self._new_levels(table)}") from None
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).partition("\n")[0]
            raise ValueError(f"the formula {self.text!r} cannot be used: {reason}") from None

    def width(self, table: Any) -> int:
        """The number of terms, found from a few rows that show the levels; 0 if that fails."""
        if self.terms is not None:
            return len(self.terms)
        if not hasattr(table, "columns"):
            return 0
        firsts = [np.flatnonzero(~table[name].duplicated()) for name in table]
        rows = np.unique(np.concatenate([first[:MOST_LEVELS] for first in firsts]))
        try:
            return len(
                Formula(self.text)._matrix(table.iloc[rows], "sparse").model_spec.column_names
            )
        except Exception:  # the whole table will show what is wrong
            return 0

    def _new_levels(self, table: Any) -> str:
        """Of the plain categorical columns. A term such as C(a + b) has no column to look in."""
        assert self.spec is not None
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
        self.spec = None
        self(concat([candidates[self.factors], earlier[self.factors]], ignore_index=True))

    def _matrix(self, table: Any, output: str = "numpy") -> Any:
        import formulaic

        if self.spec is not None:
            require_columns(table, self.factors)
            return self.spec.get_model_matrix(table, context={})
        available = {"__formulaic_variables_available__": list(table.columns)}  # what "." means
        parsed = formulaic.Formula(self.text, _context=available)
        parsed = getattr(parsed, "rhs", parsed)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError(f"the formula {self.text!r} has several parts; give one list of terms")
        # A bare C or I must be a column, though formulaic also has functions of those names.
        bare = {f.expr for term in parsed for f in term.factors if f.eval_method.name == "LOOKUP"}
        require_columns(table, sorted(bare | parsed.required_variables))
        # Unused levels of a categorical column would each become a column of zeros.
        categorical = table.select_dtypes("category")
        table = table.assign(
            **{str(n): c.cat.remove_unused_categories() for n, c in categorical.items()}
        )
        matrix = formulaic.model_matrix(
            parsed, table, context={}, output=output, na_action="ignore"
        )
        self.spec, self.terms = matrix.model_spec, list(matrix.model_spec.column_names)
        used = {*parsed.required_variables, *matrix.model_spec.required_variables}
        self.factors = [name for name in table.columns if name in used]
        require_columns(table, self.factors)
        return matrix


def require_columns(table: Any, names: list[Any]) -> None:
    """The named columns exist, and have no missing values."""
    for name in names:
        if name not in table.columns:
            raise ValueError(f"there is no column {name!r}; {suggestion(name, table.columns)}")
        missing = table[name].isna().to_numpy()
        if missing.any():
            raise ValueError(
                f"column {name!r} has a missing value in row {table.index[missing.argmax()]}; "
                "fill it or remove the row"
            )


def without_integers(points: Any) -> Any:
    """A copy in floating point, since a power of an integer column overflows without a word."""
    if not hasattr(points, "columns"):
        return points.copy()
    return points.astype(dict.fromkeys(points.select_dtypes("integer"), float))
