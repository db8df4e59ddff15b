"""Entropy with a linear term, which is solved from its multipliers alone."""

import cvxpy as cp
import numpy as np
import pytest

import measures as ms

ENTROPY = ms.losses.Entropy()


def test_a_cost_at_a_temperature_gives_the_gibbs_measure_and_its_free_energy():
    x = np.linspace(-3, 3, 5000)
    found = ms.minimize(0.3 * ms.Composite(x, loss=ENTROPY) + ms.Composite(x, linear=x**2))
    boltzmann = np.exp(-(x**2) / 0.3)
    assert found.certified and found.iterations == 0
    assert found.measure.weights == pytest.approx(boltzmann / boltzmann.sum(), rel=1e-10)
    assert found.value == pytest.approx(-0.3 * np.log(boltzmann.sum()))


@pytest.mark.parametrize("seed", range(8))
def test_bounds_caps_and_a_free_mass_agree_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    H, cost, inside = rng.normal(size=(40, 4)), rng.normal(size=40), rng.dirichlet(np.ones(40) * 9)
    low, high = inside @ H - [0, 0.01, np.inf, 5], inside @ H + [0, 0.01, 0, 5]
    mass, cap = [1, None][seed % 2], [None, 0.06][seed // 2 % 2]
    f = ms.Composite(np.arange(40), loss=ENTROPY, linear=cost)
    found = ms.minimize(f, mass, ms.Moment(lambda _: H, low, high), cap)
    w = cp.Variable(40)
    limits = [w @ H <= high, w @ H >= low.clip(-99), w <= (cap or 99)]
    limits += [cp.sum(w) == 1] * bool(mass)
    best = cp.Problem(cp.Minimize(cost @ w - cp.sum(cp.entr(w))), limits).solve("CLARABEL")
    assert found.certified and found.iterations == 0
    assert found.value == pytest.approx(best, abs=1e-6)


def test_a_mean_at_or_beyond_the_edge_has_no_multiplier():
    x = np.linspace(0, 1, 50)
    f = ms.Composite(x, loss=ENTROPY)
    at_edge = ms.minimize(f, constraints=ms.Moment(np.positive, 1, 1))
    assert at_edge.certified and at_edge.value == pytest.approx(0, abs=1e-7)
    with pytest.raises(ms.InfeasibleError):
        ms.minimize(f, constraints=ms.Moment(np.positive, 1.1, 1.1))


@pytest.mark.parametrize("claimed", [1.0, 7.0])
def test_a_users_temperature_only_guides_the_start(claimed):
    class Relative:
        points, convex, temperature = np.arange(1.0, 31), True, claimed

        def value(self, w):
            return w @ np.log(w / self.points)

        def gradient(self, w):
            return np.log(w / self.points) + 1

    found = ms.minimize(Relative())
    assert found.certified and (found.iterations == 0) == (claimed == 1)
    assert found.measure.weights == pytest.approx(Relative.points / 465, rel=1e-6)
