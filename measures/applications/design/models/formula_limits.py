"""formulaic, made to keep within our limits on time and memory. A short formula can have a great
many terms, and formulaic would first build them all."""

from collections.abc import Callable
from functools import partial
from typing import Any

from formulaic.materializers import PandasMaterializer
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import OrderedSet
from interface_meta import override

from ....solver.support.limits import check_time, require_memory
from .syntax import with_calls_unhidden


def parser_for(rows: int) -> DefaultFormulaParser:
    """Return a parser that stops as soon as it has more terms than so many rows leave room for."""
    return DefaultFormulaParser(operator_resolver=_Operators(rows))


class TimedMaterializer(PandasMaterializer):
    """Looks at the clock before it makes each term, and lets no column hide a function."""

    REGISTER_NAME = "measures"

    @override
    def _get_columns_for_term(self, factors: Any, spec: Any, scale: float = 1) -> Any:
        check_time()
        return super()._get_columns_for_term(factors, spec, scale)

    @override
    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
        return super()._evaluate(with_calls_unhidden(expr, self.data.columns), metadata, spec)


class _Operators(DefaultOperatorResolver):
    def __init__(self, rows: int) -> None:
        super().__init__()
        self.rows = rows

    @property
    def operators(self) -> list[Any]:
        operators = super().operators
        for operator in operators:
            if operator.symbol in ("**", "^"):
                operator._to_terms = partial(self._power, operator._to_terms)
            elif operator.symbol in ("*", ":"):
                operator._to_terms = partial(self._product, operator._to_terms)
        return operators

    def _product(self, expand: Callable[..., Any], left: Any, right: Any) -> Any:
        return self._checked(expand(left, right))

    def _power(self, expand: Callable[..., Any], base: Any, exponent: Any) -> Any:
        """Multiply by the base in turn. formulaic would list every ordered choice of terms."""
        power = str(next(iter(exponent)))
        if not power.isdecimal() or int(power) == 0:
            return expand(base, exponent)  # which says what is wrong
        terms = base
        for _ in range(min(int(power), len(base)) - 1):
            terms = self._checked(OrderedSet(term * other for term in terms for other in base))
        return terms

    def _checked(self, terms: Any) -> Any:
        check_time()
        what = f"a model matrix of {self.rows:,} x {len(terms):,} or more"
        require_memory(what, 16.0 * self.rows * len(terms))  # with its copy in a better basis
        return terms
