# %% [markdown]
# # Coverage
#
# Sensors are scattered at random over a square field, ten on average, and each watches a disc
# around it. You choose only how likely each spot is to get one. **Which choice leaves the least
# ground unwatched?** This is sections 3.4 and 7.4 of the paper.

# %% tags=["parameters"]
mass = 10  # the mean number of discs
radius = 0.2  # their radius, or its mean
mesh = 0.05  # of the grid
seed = 0

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()

# %% [markdown]
# ## The functional
#
# Discs centred on a Poisson process of intensity $\mu$ form a *Boolean model*. A point $z$ is
# uncovered when no centre falls within $r$ of it, which has probability $e^{-\mu(B_r(z))}$. So the
# expected uncovered area, and its gradient, are
#
# $$ f(\mu) = \int_X e^{-\mu(B_r(z))}\, dz, \qquad
# d_f(x, \mu) = -\int_{B_r(x)} e^{-\mu(B_r(z))}\, dz. $$
#
# The gradient is minus the new area that one more disc at $x$ would cover. If the radius $R$ is
# random, a disc at $x$ covers $z$ with probability $K(z, x) = \mathbf{P}(R \ge |z - x|)$, and
# $\mu(B_r(z))$ becomes $\int K(z, x)\, \mu(dx)$. For an exponential radius with mean $r$, that
# chance is $e^{-|z - x| / r}$. On the grid, each node stands for an equal share of the area.

# %%
points = ms.grid((0, 1), (0, 1), mesh=mesh)
radii = {"fixed": radius, "exponential": stats.expon(scale=radius)}
uniform = np.full(len(points), mass / len(points))

descents, optima = {}, {}
for name, size in radii.items():
    f = ms.UncoveredVolume(points, size)
    descents[name], optima[name] = ms.go_steep(f, mass), ms.minimize(f, mass)
    assert optima[name].certified and descents[name].value - optima[name].value <= 1e-5 * mass
    assert optima[name].value <= f.value(uniform) + 1e-9
    print(
        f"{name:>11} radius: uniform {f.value(uniform):.4f}, go_steep {descents[name].value:.4f},",
        f"certified optimum {optima[name].value:.7f}",
    )

# %%
plots.figure_4(*descents.values())
plt.show()

# %% [markdown]
# This is the paper's Fig. 4. Nothing in the problem has peaks, but the solutions do. Mass shuns the
# edge, where part of a disc is wasted, and gathers in a ring of peaks that covers the edge from
# inside. The peaks are higher for the exponential radius. Here is the certified optimum for the
# fixed radius from above, with the gradient that proves it: lowest at every atom.

# %%
for panel in optima["fixed"].plot():
    panel.set(aspect="equal")
plt.show()

if (mass, radius, mesh) == (10, 0.2, 0.05):
    on_edge = np.isin(points, [0, 1]).any(axis=1)
    assert all(best.measure.weights[on_edge].sum() == 0 for best in optima.values())
    assert optima["exponential"].measure.weights.max() > optima["fixed"].measure.weights.max()

# %% [markdown]
# ## Discs are closed
#
# With a radius of 0.2 on a mesh of 0.05, many pairs of nodes are *exactly* a radius apart, and
# rounding decides a plain `<=` one way here and the other way there. That would break the symmetry
# of the square. The library counts all such pairs as covered, with a tiny relative tolerance.

# %%
side = round(1 / mesh) + 1
slopes = ms.UncoveredVolume(points, radius).gradient(uniform).reshape(side, side)
assert np.allclose(slopes, np.rot90(slopes), rtol=1e-10, atol=1e-15)
print(np.sum(cdist(points, points) <= radius * (1 + 1e-9)), "pairs of nodes are within reach")

# %% [markdown]
# ## Checking by simulation
#
# Draw the centres and the radii, and count the nodes that no disc reaches.


# %%
def scatter(measure, size, rng):
    centres = measure.sample(rng.poisson(measure.mass), seed=rng)
    lengths = size.rvs(len(centres), rng) if hasattr(size, "rvs") else np.full(len(centres), size)
    return centres, lengths


def uncovered(centres, lengths):
    return np.mean((cdist(points, centres) > lengths * (1 + 1e-9)).all(axis=1))


rng = np.random.default_rng(seed)
_, axes = plt.subplots(2, 4, figsize=(8.5, 4.5), subplot_kw={"aspect": "equal"})
for row, (name, size) in zip(axes, radii.items(), strict=True):
    drops = [scatter(optima[name].measure, size, rng) for _ in range(3000)]
    shares = np.array([uncovered(*drop) for drop in drops])
    assert abs(shares.mean() - optima[name].value) < 5 * shares.std() / len(shares) ** 0.5 + 1e-9
    for ax, drop, share in zip(row, drops, shares, strict=False):
        for centre, length in zip(*drop, strict=True):
            ax.add_patch(plt.Circle(centre, length, alpha=0.35, linewidth=0))
        ax.set(xticks=[], yticks=[], title=f"{share:.0%} uncovered")
        ax.spines[:].set_visible(True)
    row[0].set(ylabel=f"{name} radius")
plt.show()

# %% [markdown]
# Single drops vary a great deal, but the mean of 3,000 agrees with the formula to within its
# sampling error.
#
# ## Real data: crews for airports
#
# Inspection crews are posted at airports, and each serves all those within 250 km. On a given day a
# random number turn up at each base. The sites and the demand are now the 3,000 or so airports in
# the Federal Aviation Administration's list, on a plane. `optimal_coverage` finds the least mean
# number of crews that serves 90% of them, with no more than half a crew's worth at any one base.

# %%
airports = datasets.airports()[["x", "y"]]
crews = ms.optimal_coverage(airports, None, radius=250, target=0.9, upper=0.5)
assert crews.certified and crews.covered_fraction >= 0.9 and len(crews.unreachable) == 0

even = np.full(len(airports), crews.measure.mass / len(airports))
spread = 1 - ms.UncoveredVolume(airports, 250).value(even)
assert spread < crews.covered_fraction
print(f"{crews.measure.mass:.1f} crews serve 90%; spread evenly, they would serve {spread:.1%}")

for ax in crews.plot(seed=seed):
    ax.set(xlabel="km east", ylabel="km north")
    ax.label_outer()
plt.show()

# %% [markdown]
# The chance of being served is highest where airports are dense, since there a crew does the most
# good. Remember that these crews turn up at random: placing them exactly is another problem.
#
# ## The answer
#
# Aim at a few spots, set in from the edge, and not at the whole field. The gain over a uniform
# scatter is modest, because most of the loss comes from randomness itself: discs overlap, and no
# intensity can prevent it. The [next chapter](08_figures.ipynb) gathers the four figures and checks
# the paper's claims one by one.

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(optima["fixed"])
