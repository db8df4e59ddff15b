# %% [markdown]
# # P-means
#
# The $k$-means problem asks for $k$ centres that lie close to the data. It has many local minima,
# and no practical algorithm can promise the best. **Can we ask a similar question that has one
# provable answer?** We can, by letting the centres be random. This is sections 3.3 and 7.3.

# %% tags=["parameters"]
masses = [1, 5, 25, 100]  # mean numbers of centres
beta = 2  # the power of the distance: 2 for means, 1 for medians
mesh = 0.025  # of the grid
seed = 0

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()

# %% [markdown]
# ## The functional
#
# Let the centres $Z$ be a Poisson process with intensity $\mu$: a set $B$ holds a Poisson number of
# them, with mean $\mu(B)$. An observation $y$ pays $\rho(y, Z)^\beta$, where $\rho$ is its distance
# to the nearest centre. There may be no centre at all, so we cap that distance at $u$.
#
# The payment exceeds $t$ just when the ball $B$ of radius $t^{1/\beta}$ about $y$ is empty, which
# has probability $e^{-\mu(B)}$. An expectation is the integral of such tail probabilities, so
#
# $$ f(\mu) = \mathbf{E} \sum_i \rho(y_i, Z)^\beta
# = \sum_i \int_0^{u^\beta} \exp\{-\mu(B_{t^{1/\beta}}(y_i))\}\, dt. \tag{3.2} $$
#
# This is a sum of exponentials of linear functions, so it is convex. Its minimiser with a given
# mass is the *P-mean*. The gradient is what one more centre at $x$ would save on average:
#
# $$ d_f(x, \mu) = -\sum_i \int_{\rho(x, y_i)^\beta}^{u^\beta} \exp\{-\mu(B_{t^{1/\beta}}(y_i))\}\,
# dt. $$
#
# On a grid the integrand is a step function, and the library integrates it exactly.
#
# The paper has 69 points from five normal clusters. They are not published, so we draw our own.

# %%
data, centres = datasets.five_clusters(seed)
points = ms.grid((0, 1), (0, 1), mesh=mesh)
f = ms.PMeans(data, points, beta, cap=2**0.5)

optima = [ms.minimize(f, mass) for mass in masses]
descents = []
for mass, best in zip(masses, optima, strict=True):
    descents.append(ms.go_steep(f, mass, tol=1e-3 * best.value / mass))
    assert best.certified and descents[-1].value <= 1.001 * best.value
    print(f"mass {mass:3g}: certified optimum {best.value:.5g}; go_steep is within 0.1%")

# %%
plots.figure_3(descents, data, bandwidth=0.03)
plt.show()

# %% [markdown]
# This is the paper's Fig. 3, with the data as crosses. The paper draws contours of a density, but a
# converged P-mean has no density: it sits on a small share of the nodes. We draw those atoms as
# discs, and the contours after smoothing them with a Gaussian of standard deviation 0.03.
#
# With a mass of 1 there is seldom more than one centre, and it had better be central. As the mass
# grows the clusters get centres of their own, and in the end so do single observations.

# %%
to_data = cdist(points, data).min(axis=1)
for best in optima:
    mass, weights = best.measure.mass, best.measure.weights
    print(f"mass {mass:3.0f}: a centre is on average {weights @ to_data / mass:.3f} from the data")

if (masses, beta, mesh, seed) == ([1, 5, 25, 100], 2, 0.025, 0):
    assert all(np.mean(best.measure.weights > 0) < 0.15 for best in optima)
    assert optima[-1].measure.weights @ to_data / masses[-1] < mesh / 2

# %% [markdown]
# ## Checking (3.2) by simulation
#
# The formula is easy to get wrong, and the thing that it describes is easy to do: draw a Poisson
# number of centres from the measure, and add up the payments.


# %%
def payment(measure, rng):
    drawn = measure.sample(rng.poisson(measure.mass), seed=rng)
    return np.sum(cdist(data, drawn).min(axis=1, initial=f.cap) ** beta)


rng = np.random.default_rng(seed)
_, ax = plt.subplots(figsize=(7, 3))
for best in optima:
    atoms = best.measure.support()
    payments = np.array([payment(atoms, rng) for _ in range(4000)])
    error = payments.std() / len(payments) ** 0.5
    assert abs(payments.mean() - best.value) < 5 * error + 1e-9
    ax.errorbar(atoms.mass, payments.mean() / best.value, 2 * error / best.value, fmt="C0o")
ax.axhline(1, color="C6", linestyle="--", linewidth=1)
ax.set(xscale="log", xlabel="total mass", ylabel="simulated mean / formula")
plt.show()

# %% [markdown]
# The bars are two standard errors, and the simulation agrees with the formula.
#
# ## Real data: irises
#
# Anderson's irises, published by Fisher (1936), are 150 flowers of three species with four
# measurements each. A grid in four dimensions would be wasteful, but the points can be any set at
# all. We let the flowers themselves be the candidates.

# %%
iris = load_iris()
flowers = ms.p_means(iris.data, mass=12, points=iris.data)
by_species = np.bincount(iris.target, flowers.measure.weights)
assert flowers.certified and by_species.min() > 3
for species, mass in zip(iris.target_names, by_species, strict=True):
    print(f"{species:>10}: mass {mass:.2f}")

_, ax = plt.subplots(figsize=(7, 3.6))
for k, (species, marker) in enumerate(zip(iris.target_names, "+x1", strict=True)):
    ax.plot(*iris.data[iris.target == k, 2:].T, marker, color=f"C{k}", label=species)
areas = 150 * flowers.measure.weights
ax.scatter(*iris.data[:, 2:].T, areas, "none", edgecolors="black", label="P-mean", zorder=3)
ax.set(xlabel="petal length (cm)", ylabel="petal width (cm)")
ax.legend(loc="upper left")
plt.show()

# %% [markdown]
# The solver never saw the species, and gave each a like share.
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
assert all(result.certified for result in path)
for ax in path.plot(plt.subplots(3, figsize=(6.5, 10), sharex=True)[1]):
    ax.set(xlabel="km east", ylabel="km north")
    ax.label_outer()
plt.show()

# %% [markdown]
# The paper suggests drawing $k$ points from the P-mean to start $k$-means. Independent draws tend
# to double up in one place and miss another, so they do little better than random observations. By
# default `centres` does something else: each atom takes over its nearest observations, and that
# small weighted set is clustered many times. Here is the final inertia from twenty starts of each
# kind, above the best that any of them found.

# %%
starts = {
    "random observations": lambda s: "random",
    "drawn from the P-mean": lambda s: path[1].centres(12, s, method="sample"),
    "k-means++": lambda s: "k-means++",
    "P-mean, reduced": lambda s: path[1].centres(12, s),
}
inertia = np.array(
    [
        [
            KMeans(12, init=start(s), n_init=1, random_state=s).fit(airports).inertia_
            for s in range(20)
        ]
        for start in starts.values()
    ]
)
assert inertia.mean(axis=1).argmin() == 3

_, ax = plt.subplots(figsize=(7, 2.4))
for name, values in zip(starts, 100 * (inertia / inertia.min() - 1), strict=True):
    ax.plot(values, [name] * len(values), "C0o", alpha=0.4)
ax.set(xlabel="inertia above the best (%)", ylim=(3.5, -0.5))
plt.show()

# %% [markdown]
# The reduced P-mean wins, but running k-means++ ten times and keeping the best does about as well,
# in far less time. The P-mean's merit is that it is provably optimal, and shows every scale.
#
# ## The answer
#
# Making the centres Poisson makes the problem convex, and its one answer shows the clusters at a
# scale that the mass sets. The
# mass must be several times the number of clusters: a cluster with mass $m$ gets no centre with
# probability $e^{-m}$, and the P-mean insures against that.
#
# The same Poisson process, with a disc around each point, gives the last example:
# [coverage](07_coverage.ipynb).

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(optima[-1], masses=masses, values=[optimum.value for optimum in optima])
