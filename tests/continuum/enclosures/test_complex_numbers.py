"""Traced complex arithmetic, against NumPy's own."""

import numpy as np
import pytest

from measures.continuum.enclosures.tape import Cells, Unsupported
from measures.continuum.enclosures.taylor import HIGH, LOW
from measures.continuum.enclosures.tracing import followed, trace

K = np.arange(-3, 4)
MATRIX = np.random.default_rng(0).normal(size=(7, 2, 2)) @ [1, 1j]
ENDS = np.array([0.25]), np.array([2.0])


def parts(function):
    def both(point):
        values = followed(function, point[:, 0]).ravel()
        return np.stack([np.real(values + 0j), np.imag(values + 0j)])

    return trace(both, *ENDS)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.exp(-2j * np.pi * x[:, None] * K),
        lambda x: np.exp(np.outer(x, (1j - 0.3) * K)) @ MATRIX,
        lambda x: np.exp(1j * x)[:, None] ** K,
        lambda x: (1 + 2j) / (x[:, None] - MATRIX[:, 0]) - x[:, None] / 3j,
        lambda x: np.abs(x + 1j * x**2) * np.conj(x - 1j) ** 2,
        lambda x: np.where(x > 1, 1j * x, x).reshape(-1, 1) + np.zeros(3),
        lambda x: np.column_stack([x, x > 1, np.square(x + 1j), -(x * 1j).imag]).sum(axis=1),
        lambda x: np.cos(x).astype(complex) * (x + 2j).real,
        lambda x: (x * 1j if x[0] > 1 else x + 0.5j).T,
    ],
)
def test_values_and_enclosures(function):
    tape, x = parts(function), np.random.default_rng(1).uniform(0.3, 1.9, 40)
    values = np.array([np.ravel(function(x[[k]])) for k in range(len(x))]).T
    expected = np.array([values.real, values.imag])
    assert np.allclose(tape.replay(x[None]), expected, rtol=1e-12, atol=1e-12)
    for radius in (0.0, 1e-4, 0.05):
        models = tape(Cells(x[:, None] - radius / 3, x[:, None] + radius))
        assert (models[..., LOW] - 1e-14 <= expected).all()
        assert (expected <= models[..., HIGH] + 1e-14).all()
        assert radius or np.allclose(models[..., LOW], models[..., HIGH], atol=1e-11)


def changed_in_place(x):
    z = x + 1j
    alias = z
    z *= 2
    return alias


def changed_through_a_part(x):
    z = x + 1j
    z.real[0] = 0
    return z


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.log(x + 1j),
        lambda x: (x + 1j) ** 0.5,
        lambda x: (x + 1j) > 1,
        lambda x: np.where(x * 1j, x, 0),
        changed_in_place,
        changed_through_a_part,
    ],
)
def test_what_is_in_doubt_is_refused(function):
    with pytest.raises(Unsupported):
        parts(function)
