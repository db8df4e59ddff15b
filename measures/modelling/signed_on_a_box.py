"""Signed and complex weights on a Box: the phase is one more coordinate, along which atoms move."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ..continuum.atoms import Atoms
from ..continuum.enclosures.tape import Enclosed
from ..continuum.enclosures.tracing import followed
from ..continuum.proof import Continuum, traced_gradient, traced_rows
from ..continuum.refinement import refine
from ..continuum.search_grid import Space
from ..solver.constraints.rows import Constraint
from ..solver.core.budget import Budget
from ..solver.core.functional import Objective
from ..solver.core.measure import Measure, trusted_measure
from ..solver.core.options import Options
from ..solver.core.verdict import Evidence
from ..solver.support.checks import (
    Array,
    EntryError,
    Index,
)
from ..solver.support.positions import distinct, squeezed
from .signed import Signed


class SignedOnABox(Signed):
    """A lifted point is a location of the Box, and then a phase."""

    _cap = None

    @cached_property
    def _space(self) -> Space:
        return Space.with_phases(self.f.points, self.are_complex)

    def guess(self) -> Measure:
        return trusted_measure(self._space.points, np.zeros(len(self._space.points)))

    def solve(self, options: Options, budget: Budget) -> Evidence:
        discretise, most = partial(self._discretise, options), self._most_mass
        is_plain = most == np.inf and not self.asked.rules.given
        continuum = Continuum(self._space, discretise, self._enclosed, is_plain, mass_bound=most)
        return refine(continuum, options, budget)

    def _located(self, start: Any) -> Measure:
        if not isinstance(start, Measure):
            raise TypeError("on a continuous space, start must be a Measure")
        return start

    def _on_locations(self, points: Array) -> tuple[Objective, list[Constraint], Index]:
        locations, base = distinct(points[:, :-1])
        try:
            return *self._discretised(self.f.on(squeezed(locations))), base
        except EntryError as error:  # name a row of the lifted points
            name, place, fault = error.args
            rows = np.flatnonzero(np.isin(base, place[:1]))[:1]
            raise EntryError(name, (*rows, *place[1:]), fault) from None

    def _lifted_penalty(self, prices: Array) -> Any:
        return lambda _: prices  # a function must stay one: see Penalised

    def _enclosed(self, atoms: Atoms, multipliers: Array) -> Enclosed:
        """Enclose the lifted gradient less the constraints' terms, at its lowest phase."""
        with_a_node = np.vstack([atoms.x, self._space.points[:1]])  # there may be no atom
        f, _, lifting = self._at(with_a_node)
        measure = Measure(f.points, lifting.signed(np.r_[atoms.weights, 0.0]))
        of_mass, of_rows = self._split(multipliers)

        def least(point: Any) -> Any:
            x = squeezed(point[:, :-1])
            total = traced_gradient(self.f, measure, x)
            if self.asked.rules.given and of_rows.any():
                total = total - traced_rows(x, self.asked.rules, of_rows, measure, self.are_complex)
            given = self.penalty
            penalty = followed(given, x).sum() if callable(given) else given or 0
            return penalty - of_mass - np.abs(total if self.are_complex else np.real(total))

        return self._space.trace(least)
