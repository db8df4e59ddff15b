# %% [markdown]
# # 6. P-means
#
# The $k$-means problem asks for $k$ centres that lie close to the data. It has many local minima,
# and no practical algorithm can promise the best. **Can we ask a similar question that has one
# provable answer?** We can, by letting the centres be random. This is sections 3.3 and 7.3.

# %% tags=["parameters"]
masses = [1, 5, 25, 100]  # mean numbers of centres
beta = 2  # the power of the distance: 2 for means, 1 for medians
mesh = 0.025  # of the grid
seed = 0

# %% tags=["imports"]
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=3, suppress=True)

# %% [markdown]
# ## Functionals of a Poisson process
#
# A *Poisson process* $Z$ with intensity $\mu$ is a random finite set of points. To make one, draw a
# Poisson number with mean $\mu(X)$, and place that many points independently, in proportion to
# $\mu$. We need two of its properties.
#
# - The number of points in a set $B$ is Poisson with mean $\mu(B)$. So $B$ is empty with
#   probability $e^{-\mu(B)}$.
# - The union of two independent processes is a Poisson process with the sum of their intensities.
#
# Any bounded cost $S(Z)$ of a set of points gives a functional, its expectation $f(\mu) =
# \mathbf{E}_\mu\, S(Z)$, and the second property gives its gradient. Adding a mass $t$ at $x$ adds
# a Poisson number of points there: none with probability $1 - t$, and one with probability $t$, up
# to terms in $t^2$. Hence the *add-one-point formula*,
#
# $$ d_f(x, \mu) = \mathbf{E}_\mu \big[ S(Z \cup \{x\}) - S(Z) \big]. $$
#
# [Molchanov and Zuyev (2000b)](../book/references.bib#molchanov2000b) prove that this is a Fréchet
# derivative. In this chapter and the next the expectations have closed forms.
# [Chapter 15](15_poisson.ipynb) goes further into this calculus, and optimises costs that can only
# be simulated.
#
# ## The functional
#
# Let $Z$ be the centres. An observation $y$ pays $\rho(y, Z)^\beta$, where $\rho$ is its distance
# to the nearest centre. There may be no centre at all, so we cap that distance at $c$.
#
# The payment exceeds $t$ if and only if there is no centre in $B_{t^{1/\beta}}(y)$, the ball of
# radius $t^{1/\beta}$ about $y$. An expectation is the integral of such tail probabilities, so the
# mean of the total payment is
#
# $$ f(\mu) = \sum_i \int_0^{c^\beta} e^{-\mu(B_{t^{1/\beta}}(y_i))}\, dt. \tag{3.2} $$
#
# This is a sum of exponentials of linear functions, so it is convex. Its minimiser with a given
# mass is the *P-mean*. One more centre at $x$ saves $y$ the amount by which its payment exceeds
# $\rho(y, x)^\beta$. The mean of that is the same integral, started later:
#
# $$ d_f(x, \mu) = -\sum_i \int_{\rho(y_i, x)^\beta}^{c^\beta} e^{-\mu(B_{t^{1/\beta}}(y_i))}\, dt.
# $$
#
# On a grid the integrand is a step function, which drops each time that the ball takes in a node.
# So we sort the nodes by their distance from each observation, and add up the steps.
#
# The paper has 69 points from five normal clusters. They are not published, so we draw our own.

# %%
data, centres = datasets.five_clusters(seed)
points, cap = ms.grid((0, 1), (0, 1), mesh=mesh), 2**0.5

costs = np.minimum(cdist(data, points), cap) ** beta
order = costs.argsort(axis=1)
widths = np.diff(np.sort(costs), append=cap**beta)  # of the step that starts at each node


def steps(weights):
    return widths * np.exp(-np.cumsum(weights[order], axis=1))


def value(weights):
    return costs.min(axis=1).sum() + steps(weights).sum()


def gradient(weights):
    from_there_on = np.cumsum(steps(weights)[:, ::-1], axis=1)[:, ::-1]
    return -np.bincount(order.ravel(), from_there_on.ravel())


# %% [markdown]
# Such formulas are easy to get wrong, and the thing that they describe is easy to do. We draw the
# centres 10,000 times from a uniform intensity, add up the payments, and see what one more centre
# in the middle of the square would save.

# %%
f, rng = ms.PMeans(data, points, beta, cap), np.random.default_rng(seed)
uniform, middle = np.full(len(points), 5 / len(points)), cdist(points, [[0.5, 0.5]]).argmin()

drops = [rng.integers(len(points), size=rng.poisson(5)) for _ in range(10_000)]
paid = np.array([costs[:, drop].min(axis=1, initial=cap**beta) for drop in drops])
simulated = np.array([paid, np.minimum(paid, costs[:, middle]) - paid]).sum(axis=2)
means, errors = simulated.mean(axis=1), simulated.std(axis=1) / len(drops) ** 0.5

print("value and gradient")
print("by hand:    ", np.array([value(uniform), gradient(uniform)[middle]]))
print("the library:", np.array([f.value(uniform), f.gradient(uniform)[middle]]))
print("simulated:  ", means, "with standard errors", errors)

# %% [markdown]
# ## The P-means

# %%
optima = [ms.minimize(f, mass) for mass in masses]
descents = []
for mass, best in zip(masses, optima, strict=True):
    descents.append(ms.go_steep(f, mass, tol=1e-3 * best.value / mass))
    print(f"mass {mass:3g}: go_steep {descents[-1].value:.3g}; {best.status} {best.value:.5g}")

# %% tags=["hide-input"]
plots.figure_3(descents, data, bandwidth=0.03)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The paper's Fig. 3, with the P-means of four total masses over the observations, which
# are the rings. Discs are the atoms, and the shading shows those atoms smoothed by a Gaussian of
# standard deviation 0.03. The mass moves from the middle to the clusters, and then to single
# observations.

# %% [markdown]
# With a mass of 1 there is seldom more than one centre, and it had better be central. As the mass
# grows the clusters get centres of their own, and in the end so do single observations.

# %%
to_data = cdist(points, data).min(axis=1)
for best in optima:
    mass, weights = best.measure.mass, best.measure.weights
    print(f"mass {mass:3.0f}: a centre is on average {weights @ to_data / mass:.3f} from the data")

# %% tags=["hide-input"]
figure, ax = plt.subplots(figsize=(4.6, 4.6))


def show(mass):
    ax.clear()
    ms.p_means(data, mass, points, beta, cap).plot(ax, 0.03).set(title=f"total mass {mass}")


plots.film(figure, show, [1, 2, 3, 5, 8, 12, 20, 35, 60, 100, 200])

# %% [markdown] tags=["caption"]
# *Figure.* The P-mean as its mass grows from 1 to 200, with the observations as rings. The clusters
# show best in the middle of that range.

# %% [markdown]
# ### Do the atoms belong to the P-mean?
#
# The paper speaks of a density, and we have found atoms. To see what the P-mean is like on the
# continuum, we halve the mesh several times and watch the largest weight. A true atom would keep
# its mass. Mass that is spread along a curve would halve, since each node stands for half as long a
# piece. Mass with a bounded density in the plane would fall to a quarter. The number of nodes that
# hold half of the mass tells the same story in reverse: it would stay, double or quadruple.

# %%
refined, largest, holding = {}, [], []
for side in (20, 40, 80, 160):
    finer = ms.PMeans(data, ms.grid((0, 1), (0, 1), mesh=1 / side), beta, cap)
    refined[side] = result = ms.minimize(finer, mass=5)
    heaviest = np.sort(result.measure.weights)[::-1]
    largest.append(heaviest[0])
    holding.append(np.searchsorted(np.cumsum(heaviest), 2.5) + 1)
    print(
        f"mesh 1/{side}: value {result.value:.4f}, largest atom {largest[-1]:.2f},",
        f"half of the mass on {holding[-1]} nodes",
    )

# %% tags=["hide-input"]
_, axes = plt.subplots(1, 3, sharey=True, figsize=(8.5, 3.1))
for ax, side in zip(axes, (20, 40, 160), strict=True):
    atoms = refined[side].measure.support()
    ax.scatter(*atoms.points.T, 200 * atoms.weights, linewidths=0)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title=f"mesh 1/{side}", xlabel="x1")
axes[0].set(ylabel="x2")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The P-mean of mass 5 on three grids, with discs in proportion to the weights. As the
# grid is refined, most of the mass lines up in filaments, with only a thin haze between them.

# %% [markdown]
# The value settles, while the largest atom halves and the count of nodes doubles. So these atoms
# belong to the grid, and the numbers are also evidence against a bounded density. Down to this
# mesh, the P-mean behaves like a measure on *curves*. That is plausible, because the gradient is
# made of terms that depend only on the distance from one observation each, and a sum of such terms
# is not easily flat over a whole area. We know no proof.
#
# ## Real data: irises
#
# Anderson's irises, published by [Fisher (1936)](../book/references.bib#fisher1936), have four
# measurements each. A grid in four dimensions would be wasteful, but the points can be any set at
# all, so we let the flowers themselves be the candidates. To make it a test we keep only five of
# the species *setosa*, beside fifty each of the other two.

# %%
iris = load_iris()
flowers, species = iris.data[45:], iris.target[45:]
garden = ms.p_means(flowers, mass=12, points=flowers)
shares = np.bincount(species, garden.measure.weights) / 12
for name, count, share in zip(iris.target_names, np.bincount(species), shares, strict=True):
    print(f"{name:>10}: {count / len(flowers):3.0%} of the flowers, {share:.0%} of the mass")

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7, 3.6))
for k, (name, marker) in enumerate(zip(iris.target_names, "+x1", strict=True)):
    ax.plot(*flowers[species == k, 2:].T, marker, color=f"C{k}", label=name)
areas = 150 * garden.measure.weights
ax.scatter(*flowers[:, 2:].T, 2 * areas, "0.8", linewidths=0, label="P-mean", zorder=0)
ax.set(xlabel="petal length (cm)", ylabel="petal width (cm)")
ax.legend(loc="upper left")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The irises by petal length and width, over grey discs for the weights of the P-mean. The
# five flowers of the rare species, at the lower left, get the largest discs.

# %% [markdown]
# The solver never saw the species. Yet it gives the rare one several times the share that a uniform
# measure would, because those five flowers are far from all the others.
#
# ## Real data: depots for airports
#
# Where should a dozen depots stand, to be close to the airports of the United States? We take every
# fourth airport in the Federal Aviation Administration's list, in kilometres on a plane. `p_means`
# chooses a grid by itself, and `path` follows the P-mean as the mass grows, starting each solve
# from the last.

# %%
airports = datasets.airports()[["x", "y"]][::4]
path = ms.p_means(airports, mass=3).path([3, 12, 48])

# %% tags=["hide-input"]
_, axes = plt.subplots(1, 3, sharey=True, figsize=(9, 2.4))
for ax, stage in zip(axes, path, strict=True):
    atoms = stage.measure.support()
    ax.plot(airports.x, airports.y, ".", color="0.8", markersize=3, zorder=0)
    ax.scatter(*atoms.points.T, 1500 * atoms.weights / atoms.mass, linewidths=0)
    ax.set(title=f"total mass {atoms.mass:.0f}", xlabel="km east", aspect="equal")
axes[0].set(ylabel="km north")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* Three maps of the airports in grey, with P-means of growing mass in blue. A few depots
# stay well inland, since any one of them may have to serve the whole country. Many depots spread
# out to the coasts.

# %% [markdown]
# The usual algorithm for $k$-means improves a set of starting centres until it reaches a local
# minimum of the *inertia*, the sum of the squared distances to the nearest centre. The paper
# suggests that $k$ points drawn from the P-mean would make a sensible start. We compare that with
# $k$ random observations, and with *k-means++*, which draws each new centre with a preference for
# observations far from those drawn so far. The library has one more way: each atom of the P-mean
# takes over its nearest observations, and that small weighted set is clustered 30 times. We call
# this the *reduced* P-mean. Its fair rival is the best of several runs of k-means++. We run
# $k$-means from 30 starts of each kind.

# %%
began = perf_counter()
depots = ms.p_means(airports, mass=12)
solving = perf_counter() - began

starts = {
    "random observations": lambda s: {"init": "random"},
    "drawn from the P-mean": lambda s: {"init": depots.centres(12, s, method="sample")},
    "k-means++": lambda s: {"init": "k-means++"},
    "best of 10 k-means++": lambda s: {"init": "k-means++", "n_init": 10},
    "P-mean, reduced": lambda s: {"init": depots.centres(12, s)},
}
inertia, seconds = [], []
for name, start in starts.items():
    began = perf_counter()
    runs = [KMeans(12, random_state=s, **{"n_init": 1} | start(s)) for s in range(30)]
    inertia.append([run.fit(airports).inertia_ for run in runs])
    seconds.append((perf_counter() - began) / 30 + solving * ("P-mean" in name))
above = 100 * (np.array(inertia) / np.min(inertia) - 1)

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(8.5, 2.8), width_ratios=[2, 1])
for name, values in zip(starts, above, strict=True):
    left.plot(values, [name] * 30, "C0o", alpha=0.25)
left.errorbar(above.mean(axis=1), list(starts), xerr=2 * above.std(axis=1) / 30**0.5, fmt="k|")
left.set(xlabel="inertia above the best (%)", ylim=(4.5, -0.5))
right.plot(seconds, list(starts), "C1o")
right.set(xscale="log", xlabel="seconds")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The final inertia of 30 runs from each kind of start, and the time of one run. Black
# bars are two standard errors about each mean. The times include finding the P-mean.

# %% [markdown]
# On the airports, which have no clear clusters, draws from the P-mean do about as well as random
# observations: independent draws tend to double up in one place and miss another. On
# [other data sets](../docs/clusters.md#beside-other-starts) they mostly do better, and
# on the five clusters of Fig. 3 far better. So the paper's suggestion is sound, though k-means++,
# which came later, is usually better still. The reduced P-mean and the best of ten runs of
# k-means++ both come close to the best, and the second is quicker. The P-mean's own merit is that
# it is provably optimal, and shows every scale.
#
# ## The answer
#
# Making the centres Poisson makes the problem convex, and its one answer shows the clusters at a
# scale that the mass sets. The same Poisson process, with a disc around each point, gives the last
# example: [coverage](07_coverage.ipynb).
#
# ## Exercises
#
# **1.** Find the P-mean of a single observation, and its value.

# %% [markdown] tags=["solution"]
# *Solution.* Every ball in (3.2) is about that observation, so each is fullest if all the mass $a$
# sits on it. The value is then $c^\beta e^{-a}$: the cap is paid if and only if there is no centre.

# %% tags=["solution"]
alone = ms.minimize(ms.PMeans([0.5], ms.grid((0, 1), mesh=0.1), beta, cap=2), mass=3)
print(alone.measure.support().points, f"{alone.value:.6f} and {2**beta * np.exp(-3):.6f}")

# %% [markdown]
# **2.** Two tight groups of 90 and 10 observations lie farther apart than the cap. How is a mass of
# 6 shared between them? Why must the mass be several times the number of clusters?

# %% [markdown] tags=["solution"]
# *Solution.* The value is $c^\beta (90\, e^{-a_1} + 10\, e^{-a_2})$, which is the search for the
# keys again. So $a_1 - a_2 = \log 9$. A group's mass grows only with the logarithm of its size, and
# it takes a mass of 3 to make the chance of no centre as small as 5%.

# %% tags=["solution"]
groups = ms.minimize(ms.PMeans([0, 10], [0, 10], beta, cap=1, weights=[90, 10]), mass=6)
print(groups.measure.weights, "and", 3 + np.array([1, -1]) * np.log(9) / 2)

# %% [markdown]
# **3.** What does randomness cost? Compare the P-mean of mass 5 with five centres from $k$-means.

# %% [markdown] tags=["solution"]
# *Solution.* A great deal. Five centres on average leave some cluster without one in most drops,
# and that cluster pays dearly. Once in $e^5$ drops, all pay the cap.

# %% tags=["solution"]
fixed = KMeans(5, n_init=10, random_state=0).fit(data).cluster_centers_
exactly = np.sum(cdist(data, fixed).min(axis=1) ** beta)
print(f"five fixed centres: {exactly:.2f}; five on average: {refined[160].value:.2f}")

# %% [markdown]
# **4.** Model this one yourself. Along a road of 10 km, calls for help come three times as often
# from each kilometre of the first half as from each of the second. On average twenty patrols are
# out, placed at random, and we care about the mean distance to the nearest, capped at 5 km. What
# share of the patrols belongs in the first half?

# %% [markdown] tags=["solution"]
# *Solution.* The observations are places along the road, weighted by their calls, and $\beta = 1$.
# The first half gets well under three quarters of the patrols, because doubling the patrols in a
# stretch only halves the distances there. [Chapter 15](15_poisson.ipynb) finds the law behind this.

# %% tags=["solution"]
road = np.arange(0.05, 10, 0.1)
patrols = ms.minimize(ms.PMeans(road, road, 1, cap=5, weights=np.where(road < 5, 3, 1)), mass=20)
busy = patrols.measure.weights[road < 5].sum() / 20
print(f"{busy:.0%} of the patrols")

# %% [markdown]
# ## Notes
#
# The P-mean is defined in section 3.3 of the paper, and is one use of the calculus in
# [Molchanov and Zuyev (2000b)](../book/references.bib#molchanov2000b). The best placing of exactly
# $k$ centres is the theory of *quantisation*, for which see
# [Graf and Luschgy (2000)](../book/references.bib#graf2000), and k-means++ is due to
# [Arthur and Vassilvitskii (2007)](../book/references.bib#arthur2007).
# [Last and Penrose (2017)](../book/references.bib#last2017) is a modern and readable text on the
# Poisson process.

# %% tags=["checks"]
assert np.isclose(value(uniform), f.value(uniform))
assert np.allclose(gradient(uniform), f.gradient(uniform))
assert np.all(np.abs(means - [value(uniform), gradient(uniform)[middle]]) < 4 * errors)
assert all(r.certified for r in [*optima, *refined.values(), garden, *path])
assert all(run.value <= 1.001 * best.value for run, best in zip(descents, optima, strict=True))
assert shares[0] > 3 * 5 / len(flowers)
random, drawn, _, best_of_ten, reduced = above.mean(axis=1)
assert abs(drawn - random) < 2 < min(drawn, random) - reduced and abs(best_of_ten - reduced) < 1.5
assert np.isclose(alone.value, 2**beta * np.exp(-3)) and exactly < refined[160].value / 2
assert np.isclose(-np.diff(groups.measure.weights)[0], np.log(9))
if (masses, beta, mesh, seed) == ([1, 5, 25, 100], 2, 0.025, 0):
    assert np.allclose(np.divide(largest[1:], largest[:-1]), 0.5, atol=0.1)
    assert np.allclose(np.divide(holding[1:], holding[:-1]), 2, atol=0.4)
    assert optima[-1].measure.weights @ to_data / masses[-1] < mesh / 2
assert patrols.certified and 0.55 < busy < 0.74

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(optima[-1], masses=masses, values=[optimum.value for optimum in optima])
