"""What each picture draws, read back from its artists."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import measures as ms
from measures import plots
from measures.applications.clustering.plots import plot_partition

x, square = ms.grid((-1, 1), mesh=0.1), ms.grid((0, 1), (0, 0.5), mesh=0.25)


def stems(ax):
    """The place and the height of each."""
    segments = np.array(ax.collections[0].get_segments())
    assert (segments[:, 0, 1] == 0).all() and (segments[:, 0, 0] == segments[:, 1, 0]).all()
    return segments[:, 1].T


def line(ax, label):
    (found,) = [each for each in ax.lines if each.get_label() == label]
    return found.get_xydata().T


def assert_discs(collection, measure):
    atoms = measure.support()
    assert_allclose(collection.get_offsets(), atoms.points)
    assert_allclose(
        collection.get_sizes() / sum(collection.get_sizes()), atoms.weights / atoms.mass
    )


def assert_cells(mesh, values):
    """Each cell of a map of `square` has the value of the point at its centre."""
    corners = mesh.get_coordinates()
    centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    at = [np.abs(square - centre).sum(axis=1).argmin() for centre in centres]
    assert_allclose(centres, square[at])
    assert_allclose(mesh.get_array().ravel(), values[at])


def test_a_result_on_a_line():
    """The parabola's design under a second moment of 0.4, with its variance and its level."""
    shuffled = np.random.default_rng(0).permutation(x)
    f = ms.DOptimality(np.vander(shuffled, 3), shuffled)
    top, bottom = ms.minimize(f, 1, ms.Moment(np.square, ub=0.4)).plot()
    assert_allclose(sorted(stems(top).T.tolist()), [[-1, 0.2], [0, 0.6], [1, 0.2]], atol=1e-8)
    variance = (1 - x**2) ** 2 / 0.6 + (x**4 + x**2) / 0.4
    assert_allclose(line(bottom, "gradient"), [x, -variance], atol=1e-6)
    assert_allclose(line(bottom, "level"), [x, -5 / 3 - 10 / 3 * x**2], atol=1e-6)
    assert_allclose(np.sort(line(bottom, "atoms")[1]), [-5, -5, -5 / 3], atol=1e-6)


def test_a_result_in_the_plane():
    result = ms.minimize(ms.UncoveredVolume(square, 0.3, demand=1 + square @ [3, 1]), 2)
    left, right = result.plot()
    assert_discs(left.collections[0], result.measure)
    assert_cells(right.collections[0], result.gradient - result.level)


def test_a_design_and_its_runs():
    design = ms.optimal_design("a + I(a**2)", ms.factorial(a=(10, 30), levels=21), "A")
    (top, bottom), (runs, _) = design.plot(), design.exact(8).plot()
    assert_allclose(stems(top), design.table().T)
    assert_allclose(
        stems(runs), design.exact(8).table().a.value_counts().sort_index().reset_index().T
    )
    assert_allclose(line(bottom, "variance function"), [np.arange(10, 31), -design.gradient])
    assert_allclose(line(bottom, "its bound")[1], design.value, rtol=1e-6)


def test_a_design_in_two_factors():
    design = ms.optimal_design("a * b + I(a**2)", {"a": square[:, 0], "b": square[:, 1]})
    variance, discs = design.plot().collections
    assert_cells(variance, -design.gradient)
    assert_discs(discs, design.measure)


def test_a_mixture():
    y = np.array([-0.4, 0.4, 9.0, 9.5, 10.0, 9.5])
    (density, atoms), (shrinkage, _) = ms.npmle(y, ms.Normal(1)).plot()
    at, fitted = line(density, "fit")
    assert_allclose(fitted, stats.norm.pdf(at) / 3 + 2 * stats.norm.pdf(at, 9.5) / 3, atol=1e-7)
    assert sum(bar.get_height() * bar.get_width() for bar in density.patches) == pytest.approx(1)
    assert_allclose(stems(atoms), [[0, 9.5], [1 / 3, 2 / 3]], atol=1e-7)
    assert_allclose(shrinkage.lines[-1].get_xydata().T, [y, 9.5 * (y > 5)], atol=1e-7)


def test_a_coverage():
    result = ms.optimal_coverage(square, 6, 0.3, demand=1 + square @ [3, 1])
    (intensity, chance, once), drop = result.plot(seed=4), result.simulate(4)
    assert_discs(intensity.collections[0], result.measure)
    assert_cells(chance.collections[0], result.chance_covered)
    assert_allclose([(*c.center, c.radius) for c in once.patches], np.c_[drop.centres, drop.radii])
    assert_allclose(once.lines[0].get_xydata(), square[drop.covered])


def test_clusters():
    data = np.array([[0.25, 0.25]] * 3 + [[1, 0]])
    result = ms.p_means(data, 4, square)
    ax = result.plot()
    contours, discs = ax.collections
    assert_allclose(ax.lines[0].get_xydata(), data)
    assert_discs(discs, result.measure)
    assert contours.get_paths()[-1].contains_point(data[0])
    assert not contours.get_paths()[-1].contains_point(data[-1])


def test_convergence_shows_the_least_gap_so_far():
    result = ms.go_steep(ms.DOptimality(np.vander(x, 4), x))
    by_count, by_time = plots.plot_convergence({"steepest": result})
    least = [result.history["gap"][: k + 1].min() for k in range(result.iterations + 1)]
    assert_allclose(line(by_count, "steepest"), [np.arange(len(least)) + 1, least])
    assert_allclose(by_time.lines[0].get_xdata(), result.history["seconds"])


def test_the_papers_figures():
    f = ms.DOptimality(np.vander(x, 3), x)
    free, held = ms.minimize(f), ms.minimize(f, 1, ms.Moment(lambda x: x, 0.2, 0.2))
    for (left, right), result in zip(plots.figure_1(free, held), (free, held), strict=True):
        assert_allclose(stems(left), result.measure.table().T)
        assert_allclose(line(right, "gradient"), [x, result.gradient])
    left, _ = plots.figure_2(held, np.array([0.1, 0.7]))
    assert left.lines[-1].get_xdata().tolist() == [0.1, 0.7]
    covers = [ms.minimize(ms.UncoveredVolume(square, 0.3), mass) for mass in (1, 9)]
    for ax, result in zip(plots.figure_3(covers, square), covers, strict=True):
        assert_discs(ax.collections[-1], result.measure)
    for ax, result in zip(plots.figure_4(*covers), covers, strict=True):
        assert ax.zz_dataLim.x1 == pytest.approx(result.measure.weights.max())


def test_a_partition_shows_its_clusters_and_centres():
    labels = 1 + (square[:, 0] > 0.4)
    centres = np.array([square[labels == k].mean(axis=0) for k in (1, 2)])
    ax = plot_partition(square, labels, centres)
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    for k, (rows, text) in enumerate(zip(ax.lines, ax.texts, strict=True), start=1):
        assert_allclose(rows.get_xydata(), square[labels == k])
        assert text.get_text() == str(k) and text.get_position() == tuple(centres[k - 1])
