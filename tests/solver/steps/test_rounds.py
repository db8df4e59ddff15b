"""The one driver of the methods that add points and solve again."""

from dataclasses import replace

import numpy as np
import pytest

import measures as ms
from measures.engine import Call, Evidence
from measures.modelling import phase_exchange
from measures.solver.steps.rounds import exchange

ANSWER = Evidence.unknown(np.zeros(1))


def parts_seen(last, most_rounds, **limits):
    """Round k adds the part k, up to the `last`."""
    seen = []

    def one_round(parts, added):
        seen.append(parts)
        yield ANSWER
        added += [len(seen)] * (len(seen) <= last)

    assert len(list(exchange(one_round, 0, Call.read(**limits), most_rounds, 2))) == len(seen)
    return seen


def test_a_round_has_the_first_points_and_the_last_few_parts():
    assert parts_seen(last=3, most_rounds=9) == [[0], [0, 1], [0, 1, 2], [0, 2, 3]]


def test_the_rounds_are_limited():
    assert len(parts_seen(last=9, most_rounds=5)) == 5
    assert len(parts_seen(last=9, most_rounds=5, max_iter=0)) == 1


def test_a_limit_waits_for_a_complete_answer():
    def one_round(parts, added):
        added.append(1)
        if len(parts) > 1:  # the first round found no feasible measure
            yield from (replace(ANSWER, is_complete=False), ANSWER, ANSWER)

    found = exchange(one_round, 0, Call.read(max_iter=0), 9, 2)
    assert [evidence.is_complete for evidence in found] == [False, True]


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 1}])
def test_a_limit_gives_feasible_complex_weights_though_the_first_phases_allow_none(limit):
    f, held = ms.Composite([0, 1], linear=[1, 2]), ms.Moment(np.ones_like, 1 + 1j, 1 + 1j)
    with pytest.warns(ms.ConvergenceWarning):
        found = ms.minimize(f, 1.6, held, signed="complex", **limit)
    assert found.status == "stopped"
    assert found.measure.weights.sum() == pytest.approx(1 + 1j)


def test_phases_that_run_out_of_rounds_do_not_prove_a_conflict(monkeypatch):
    monkeypatch.setattr(phase_exchange, "MOST_ROUNDS", 1)
    f, held = ms.Composite([0, 1], linear=[1, 2]), ms.Moment(np.ones_like, 1 + 1j, 1 + 1j)
    with pytest.raises(ms.InfeasibleError, match="though one may exist"):
        ms.minimize(f, 1.6, held, signed="complex")
