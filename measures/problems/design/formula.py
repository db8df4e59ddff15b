"""Model formulas over tables, by formulaic. A formula is Python code; a table is only data."""

import re
import warnings
from typing import Any

import numpy as np

from ...checks import Array, suggestion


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
        try:
            table = without_integers(table)
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = self._matrix(table)
        except DataMismatchWarning as warning:
            levels = re.search(r"\{.*\}", str(warning))
            raise ValueError(
                f"the candidates have no level {levels[0] if levels else 'like these'}"
            ) from None
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).partition("\n")[0]
            raise ValueError(f"the formula {self.text!r} cannot be used: {reason}") from None
        return np.asarray(matrix, float)

    def learn_levels(self, candidates: Any, earlier: Any) -> None:
        """Fix the coding on both tables. Earlier runs may be in a block that is no longer open."""
        from pandas import concat

        self(candidates)
        require_columns(earlier, self.factors)
        self.spec = None
        self(concat([candidates[self.factors], earlier[self.factors]], ignore_index=True))

    def _matrix(self, table: Any) -> Any:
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
            parsed, table, context={}, output="numpy", na_action="ignore"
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
