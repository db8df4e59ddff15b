"""Our classes have no privileges: what they say of themselves is believed from anyone."""

import numpy as np
import pytest

import measures as ms

x, box = ms.grid((0, 1), mesh=0.05), ms.Box((0, 1))
y, counts = [0.3, -1.2, 0.1, 4.9, 5.6], [0, 1, 1, 7, 9]
CALLS = {  # each takes a function that gives a class, or an empty subclass of it
    "Composite": lambda k: ms.minimize(k(ms.Composite)(x, linear=x), constraints=mean(k)),
    "on a Box": lambda k: ms.minimize(
        k(ms.Composite)(k(ms.Box)((0, 1)), linear=np.exp), constraints=mean(k)
    ),
    "Squares": lambda k: ms.minimize(
        k(ms.Composite)(x, np.c_[x, 1 - x], k(ms.losses.Squares)([1j, 2])),
        signed="complex",
        penalty=0.1,
    ),
    "Log": lambda k: ms.minimize(ms.Composite(x, np.c_[x, 1 - x], k(ms.losses.Log)([1, 2]))),
    "Exp": lambda k: ms.minimize(ms.Composite(x, loss=k(ms.losses.Exp)(x)), None, penalty=0.1),
    "Entropy": lambda k: ms.minimize(ms.Composite(x, loss=k(ms.losses.Entropy)())),
    "a negative multiple": lambda k: ms.minimize(-2 * k(ms.Composite)(x, linear=x)),
    "Energy": lambda k: ms.minimize(k(ms.Energy)(x, lambda a, b: -np.abs(a - b))),
    "DOptimality": lambda k: ms.minimize(k(ms.DOptimality)(np.vander(x, 4))),
    "MixtureLikelihood": lambda k: ms.minimize(k(ms.MixtureLikelihood)([[3, 1], [1, 3], [1, 2]])),
    "PMeans": lambda k: ms.minimize(k(ms.PMeans)(y, x), 3),
    "UncoveredVolume": lambda k: ms.minimize(k(ms.UncoveredVolume)(x, 0.2), 3),
    "PoissonFunctional": lambda k: ms.minimize(
        k(ms.PoissonFunctional)([0, 1], lambda z: 1.0 * (0 not in z))
    ),
    "Normal": lambda k: ms.npmle(y, k(ms.Normal)(1)),
    "ScaleMixture": lambda k: ms.npmle(y, k(ms.ScaleMixture)(1)),
    "MultivariateNormal": lambda k: ms.npmle(np.c_[y, counts], k(ms.MultivariateNormal)(np.eye(2))),
    "Poisson": lambda k: ms.npmle(counts, k(ms.Poisson)()),
    "Binomial": lambda k: ms.npmle(counts, k(ms.Binomial)(9)),
    "Censored": lambda k: ms.npmle([[0, 2], [1, 3], [2.5, 4]], k(ms.Censored)()),
    "Likelihoods": lambda k: ms.npmle([[3, 1], [1, 3]], k(ms.Likelihoods)()),
    "Family": lambda k: ms.npmle(y, k(ms.Family)(lambda y, x: -((y - x) ** 2)), ms.Box((-2, 6))),
}


def mean(k):
    return k(ms.Moment)(lambda x: x, 0.3, 0.3)


@pytest.mark.parametrize("name", CALLS)
def test_an_empty_subclass_takes_the_very_same_steps(name):
    ours, theirs = CALLS[name](lambda k: k), CALLS[name](lambda k: type("Mine", (k,), {}))
    assert ours.converged and (theirs.message, theirs.iterations) == (ours.message, ours.iterations)
    assert theirs.value == pytest.approx(ours.value, rel=1e-12)


class Linear:
    points, is_linear, least = x, True, 0.0

    def value(self, weights):
        return x @ weights

    def gradient(self, weights):
        return x


def test_a_users_linear_functional_is_convex_with_either_sign():
    result = ms.minimize(-1 * (ms.Composite(x, linear=0) + Linear()))
    assert result.certified and result.value == pytest.approx(-1)


def test_a_subclass_on_a_box_keeps_its_members():
    class Started(ms.Composite):
        def start(self):
            seen.append(len(self.points))

    seen = []
    assert ms.minimize(
        Started(box, lambda x: np.c_[x, x**2], ms.losses.Squares([0.5, 0.3]))
    ).certified
    assert seen


def test_only_a_pure_functional_gets_the_solvers_own_arrays():
    class Spoiling(ms.Composite):
        def hessian(self, weights, index):
            found, weights[:] = super().hessian(weights.copy(), index), np.nan
            return found

    assert ms.minimize(Spoiling(x, loss=ms.losses.Exp(x + 1))).certified
