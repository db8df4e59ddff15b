"""Tables are matched by their columns and Series by their index, in every entry point."""

import io

import numpy as np
import pandas as pd
import pytest

import measures as ms

rng = np.random.default_rng(0)
places = pd.DataFrame(rng.random((12, 2)) * [1, 3], list("abcdefghijkl"), ["x", "y"])
sizes = pd.Series(rng.uniform(0.5, 2, 12), places.index)

CALLS = {
    "p_means": lambda t, s: ms.p_means(places, 4, t, weights=s),
    "p_means in a Box": lambda t, s: ms.p_means(t, 2, ms.Box(x=(0, 1), y=(0, 3)), tol=1e-4),
    "PMeans": lambda t, s: ms.minimize(ms.PMeans(t, places, weights=s), 4),
    "coverage": lambda t, s: ms.optimal_coverage(places, None, 0.7, t, s, cost=s, budget=5),
    "caps": lambda t, s: ms.optimal_coverage(places, 5, 0.7, upper=s / 2),
    "UncoveredVolume": lambda t, s: ms.minimize(ms.UncoveredVolume(places, 0.7, t, s), 3),
    "Composite": lambda t, s: ms.minimize(ms.Composite(places, None, ms.losses.Squares(0), s)),
    "design": lambda t, s: ms.optimal_design("x + y", places, upper=s / 9),
    "npmle": lambda t, s: ms.npmle(places, ms.MultivariateNormal(np.eye(2)), t),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_order_of_labels_changes_nothing(name):
    shuffled = CALLS[name](places[["y", "x"]], sizes.iloc[::-1])
    assert shuffled.value == pytest.approx(CALLS[name](places, sizes).value, rel=1e-9)


def test_labels_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="no entry labelled 'a'"):
        ms.p_means(places, 4, weights=sizes.reset_index(drop=True))
    with pytest.raises(ValueError, match="has the columns"):
        ms.optimal_coverage(places, 4, 1, places.rename(columns={"y": "z"}))


@pytest.mark.parametrize("points", [None, places.to_numpy()])
def test_a_row_of_weight_zero_changes_nothing(points):
    rows, weights = np.r_[places, [[500, 500]]], np.r_[np.ones(12), 0]
    assert ms.p_means(rows, 3, points, weights=weights).value == ms.p_means(places, 3, points).value
    padded = ms.PMeans(rows, places, weights=weights)
    assert padded.cap == ms.PMeans(places, places).cap


def test_row_numbers_are_never_data():
    read_back = pd.read_csv(io.StringIO(places.reset_index(drop=True).to_csv()))
    for call in (lambda t: ms.p_means(t, 2), lambda t: ms.optimal_coverage(t, 2, 1)):
        with pytest.raises(ValueError, match="holds row numbers"):
            call(read_back)
    assert ms.optimal_design(".", read_back).terms == ["Intercept", "x", "y"]
