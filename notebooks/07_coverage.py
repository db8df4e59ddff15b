# %% [markdown]
# # 7. Coverage
#
# Sensors are scattered at random over a square field, ten on average, and each watches a disc
# around it. You choose only how likely each spot is to get one. **Which choice leaves the least
# ground unwatched?** This is sections 3.4 and 7.4 of the paper.

# %% tags=["parameters"]
mass = 10  # the mean number of discs
radius = 0.2  # their radius, or its mean
mesh = 0.05  # of the grid
seed = 0

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=4, suppress=True)

# %% [markdown]
# ## The functional
#
# Suppose that the sensors fall independently of each other, as they would from an aircraft, so that
# they form a [Poisson process](06_p_means.ipynb). Its intensity $\mu$ is what we choose, and its
# total mass $a$ is the mean number of sensors. The union of the discs of radius $r$ about those
# points is a random set, called a **Boolean model**. The shape of that set is complicated, since
# discs overlap in every way. But its mean area is simple, because we can find it one point at a
# time. A point $z$ is uncovered when no centre falls within $r$ of it, which has probability
# $e^{-\mu(B_r(z))}$. An expected area is the integral of such probabilities:
#
# $$ f(\mu) = \int_X e^{-\mu(B_r(z))}\, dz. $$
#
# The mass $\mu(B_r(z))$ is the mean number of discs that cover $z$. It is linear in $\mu$, and the
# exponential is convex, so $f$ is convex. The exponential also expresses diminishing returns: a
# second disc over the same ground is worth less than the first. With $r = 0$ this is the search for
# the keys of [chapter 1](01_measures.ipynb), and a positive radius couples each place to its
# neighbours. By the add-one-point formula, the gradient is minus the new area that one more disc at
# $x$ would cover. That is the part of its own area that was uncovered before:
#
# $$ d_f(x, \mu) = -\int_{B_r(x)} e^{-\mu(B_r(z))}\, dz. $$
#
# So (2.6) has a plain meaning. At the optimum, one more disc would cover the same expected new area
# at every place that is in use, and no more than that anywhere else. Now let each disc have its own
# random radius $R$. One at $x$ covers $z$ with probability $K(z, x) = \mathbf{P}(R \ge |z - x|)$,
# which is $e^{-|z - x| / r}$ for an exponential radius with mean $r$. Keeping each point of a
# Poisson process independently, with a chance that depends on its place, leaves a Poisson process,
# which is called *thinning*. So the discs that cover $z$ are still Poisson in number, with the mean
# $K\mu(z) = \int K(z, x)\, \mu(dx)$, and
#
# $$ \begin{aligned} f(\mu) &= \int_X e^{-K\mu(z)}\, dz, \\ d_f(x, \mu) &= -\int_X K(z, x)\,
# e^{-K\mu(z)}\, dz. \end{aligned} $$
#
# The *kernel* $K$ can describe any sensor at all: one that is unreliable, or sees only in one
# direction, or is blocked by a hill. The fixed radius is the case in which $K$ is 1 within the disc
# and 0 outside. On a grid $K$ is a matrix, and the value and the gradient cost one product with it
# each.
#
# The paper computes on a grid. We follow it, and for now replace the integral over $z$ by *the mean
# over the nodes*.

# %%
points = ms.grid((0, 1), (0, 1), mesh=mesh)
K = cdist(points, points) <= radius * (1 + 1e-9)  # Exercise 1 explains the margin


def value(weights):
    return np.mean(np.exp(-(K @ weights)))


def gradient(weights):
    return -np.exp(-(K @ weights)) @ K / len(points)


radii = {"fixed": radius, "exponential": stats.expon(scale=radius)}
sums = {name: ms.UncoveredVolume(points, size) for name, size in radii.items()}
uniform = np.full(len(points), mass / len(points))
print(f"by hand:     {value(uniform):.6f}", gradient(uniform)[:4])
print(f"the library: {sums['fixed'].value(uniform):.6f}", sums["fixed"].gradient(uniform)[:4])

# %%
descents, optima = {}, {}
for name, f in sums.items():
    optima[name] = best = ms.minimize(f, mass)
    descents[name] = ms.go_steep(f, mass, tol=3e-4 * best.value / mass)
    print(
        f"{name:>11} radius: uniform {f.value(uniform):.4g}, go_steep {descents[name].value:.4g},",
        f"{best.status} optimum {best.value:.7g}",
    )

# %% tags=["hide-input"]
plots.figure_4(*descents.values())
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The paper's Fig. 4, with the optimal intensities for a fixed and for an exponential
# radius as surfaces. Both have the same vertical scale. The peaks are about three times as high for
# the exponential radius.

# %% [markdown]
# Nothing in the problem has peaks, but the solutions do. To see why, ask what the ideal would be.
# Since the exponential is convex, we would like $K\mu$ to be constant over the field and zero
# outside it. No measure can do that, because a disc that covers the edge must also stick out. Mass
# therefore shuns the edge, where part of a disc is wasted, and gathers some way inside, from where
# it still covers the edge. That leaves a band further in with more than enough, and the pattern
# repeats inwards. We are in effect trying to undo a blur with weights that may not be negative, and
# such problems have spiky answers. The exponential radius is the smoother blur, and so it needs the
# sharper spikes.
#
# Here is the certified optimum for the fixed radius from above, with the gradient that proves it.

# %% tags=["hide-input"]
for panel in optima["fixed"].plot():
    panel.set(aspect="equal")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* Maps of the optimal intensity for the fixed radius, and of the reduced cost $g - u$.
# That is zero at every atom, and large along the edge and in the corners, where no mass goes.

# %% [markdown]
# ## The sum is not the area
#
# A certificate is a statement about the functional that the solver was given. Here the gap proves
# that we have minimised the mean over the nodes. It says nothing of how well that mean stands for
# the area. To find the area that the same measure leaves, we keep its atoms and integrate over the
# middles of 400 by 400 small squares. As an independent check we scatter the discs 3,000 times, and
# each time probe the field at new random points.


# %%
def area(measure, size):
    middles = ms.grid((0.5, 399.5), (0.5, 399.5), mesh=1) / 400
    atoms = measure.support()
    return ms.UncoveredVolume(atoms.points, size, demand_points=middles).value(atoms.weights)


def scatter(measure, size):
    centres = measure.sample(rng.poisson(mass), seed=rng)
    lengths = size.rvs(len(centres), rng) if hasattr(size, "rvs") else np.full(len(centres), size)
    return centres, lengths


def uncovered(centres, lengths):
    return np.mean((cdist(rng.random((500, 2)), centres) > lengths).all(axis=1))


rng, areas, drops, shares = np.random.default_rng(seed), {}, {}, {}
for name, size in radii.items():
    areas[name] = area(optima[name].measure, size)
    drops[name] = [scatter(optima[name].measure, size) for _ in range(3000)]
    shares[name] = [uncovered(*drop) for drop in drops[name]]
    print(
        f"{name:>11} radius: sum {optima[name].value:.4f}, area {areas[name]:.4f},",
        f"simulated {np.mean(shares[name]):.3f} ± {stats.sem(shares[name]):.3f}",
    )

# %% tags=["hide-input"]
_, axes = plt.subplots(2, 4, figsize=(8.5, 4.5), subplot_kw={"aspect": "equal"})
for row, name in zip(axes, radii, strict=True):
    for ax, drop, share in zip(row, drops[name], shares[name], strict=False):
        for centre, length in zip(*drop, strict=True):
            ax.add_patch(plt.Circle(centre, length, alpha=0.35, linewidth=0))
        ax.set(xticks=[], yticks=[], title=f"about {share:.0%} uncovered")
        ax.spines[:].set_visible(True)
    row[0].set(ylabel=f"{name} radius")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* Four random drops of discs from each optimal intensity. The uncovered share varies a
# great deal from drop to drop, and the functional is only its mean.

# %% [markdown]
# For the fixed radius, the simulation agrees with the true area, 0.322, and not with the mean over
# the nodes, 0.351. The nodes on the edge are the worst covered, and our sum counts each in full,
# though it stands for only half a cell. This is an error of our rule of integration, and no amount
# of optimising would reveal it. The lesson is general: check a functional against a simulation of
# the thing that it describes. Given a `Box` in place of nodes, the library minimises the area
# itself, and estimates what its grids have cost.

# %%
field = ms.optimal_coverage(ms.Box((0, 1), (0, 1)), mass, radius)
print(f"the least area is {field.value:.3f}, give or take {field.discretisation_error:.3f}")

# %% [markdown]
# ## Real data: crews for airports
#
# Inspection crews are posted at airports, and each serves all those within 250 km. On a given day a
# random number turn up at each base. The sites and the demand are now the 3,000 or so airports in
# the Federal Aviation Administration's list, on a plane, so this time a sum is just what we want.
# This time we turn the question round, and ask for the least mean number of crews that serves 90%
# of the airports, with no more than half a crew's worth at any one base. The mass is now the
# objective, and $f(\mu) \le 0.1$ is a constraint. The feasible set is convex, because $f$ is, and
# Theorem 2.1 gives the same condition as before: every base that is in use, and not full, adds the
# same expected number of airports.

# %%
airports = datasets.airports()[["x", "y"]]
crews = ms.optimal_coverage(airports, None, radius=250, target=0.9, upper=0.5)

even = np.full(len(airports), crews.measure.mass / len(airports))
spread = 1 - ms.UncoveredVolume(airports, 250).value(even)
print(f"{crews.measure.mass:.1f} crews serve 90%; spread evenly, they would serve {spread:.1%}")

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(9, 2.9))
bases = crews.measure.support()
left.plot(airports.x, airports.y, ".", color="0.8", markersize=2, zorder=0)
left.scatter(*bases.points.T, 60 * bases.weights, linewidths=0)
left.set(title="mean number of crews", ylabel="km north")
dots = right.scatter(airports.x, airports.y, 4, crews.chance_covered, linewidths=0)
right.figure.colorbar(dots, shrink=0.8)
right.set(title="chance of being served")
for ax in (left, right):
    ax.set(xlabel="km east", aspect="equal")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* Two maps of the airports, with the bases of the crews on the left and each airport's
# chance of being served on the right. The bases avoid the coasts and borders, and the chance is
# lowest in the thinly settled west.

# %% [markdown]
# The chance of being served is highest where airports are dense, since there a crew does the most
# good. Remember that these crews turn up at random: placing them exactly is another problem.
#
# ## The answer
#
# Keep away from the edge, and aim at a frame of lines set in from it, with less mass further
# inside. On a grid those lines are rows of atoms, which shrink as the mesh does. The gain over a
# uniform scatter is modest. Most of the loss comes from randomness itself: discs overlap, and no
# intensity can prevent it. The [next chapter](08_figures.ipynb) gathers the four figures and checks
# the paper's claims one by one.
#
# ## Exercises
#
# **1.** Take the margin out of `K`, with the paper's radius and mesh. What goes wrong?

# %% [markdown] tags=["solution"]
# *Solution.* Many pairs of nodes are *exactly* a radius apart, and rounding decides a plain `<=`
# one way here and the other way there. The problem then loses the symmetry of the square. The
# library counts all such pairs as covered.

# %% tags=["solution"]
nodes, is_symmetric = ms.grid((0, 1), (0, 1), mesh=0.05), {}
for margin in (0, 1e-9):
    reached = np.sum(cdist(nodes, nodes) <= 0.2 * (1 + margin), axis=1).reshape(21, 21)
    is_symmetric[margin] = np.array_equal(reached, np.rot90(reached))
print("symmetric, with each margin:", is_symmetric)

# %% [markdown]
# **2.** Show that no intensity of mass $a$ leaves less than $e^{-a \pi r^2}$ of the unit square
# uncovered. On what field would that be attained?

# %% [markdown] tags=["solution"]
# *Solution.* The mean of $\mu(B_r(z))$ over the square is at most $a \pi r^2$, since each disc adds
# at most its own area. Now use Jensen's inequality. Equality needs a field with no edge, such as a
# torus, and there the uniform measure attains it.

# %% tags=["solution"]
bound = np.exp(-mass * np.pi * radius**2)
print(f"the bound is {bound:.3f}, and the least area {field.value:.3f}")

# %% [markdown]
# **3.** Mend the sum with the trapezoid rule: half weight on the edges, and a quarter in the
# corners. How much of its error goes?

# %% [markdown] tags=["solution"]
# *Solution.* About two thirds. The rest is the fault of the discs: each holds 49 nodes, whose cells
# have an area of 0.1225, where its own is 0.1257.

# %% tags=["solution"]
cells = 0.5 ** np.isin(points, [0, 1]).sum(axis=1)
trapezoid = np.average(np.exp(-(K @ optima["fixed"].measure.weights)), weights=cells)
print(f"sum {optima['fixed'].value:.4f}, trapezoid {trapezoid:.4f}, area {areas['fixed']:.4f}")

# %% [markdown]
# **4.** Model this one yourself. Buoys are dropped along a channel of length 1, four on average.
# The current carries each one downstream by a distance that is uniform between 0 and 0.3, and it
# then listens for 0.1 to either side. Where should they be dropped? Write down the kernel, and
# guess the answer before you compute it.

# %% [markdown] tags=["solution"]
# *Solution.* A buoy dropped at $x$ hears $z$ if its drift lies within 0.1 of $z - x$. So $K(z, x)$
# is the length of the overlap of $[z - x - 0.1, z - x + 0.1]$ with $[0, 0.3]$, divided by 0.3. That
# is a blur centred 0.15 downstream. So the optimum is a symmetric one moved 0.15 upstream.

# %% tags=["solution"]
channel, drop = ms.grid((0, 1), mesh=0.01), ms.grid((-0.3, 1), mesh=0.01)
ahead = channel - drop[:, None]
hears = (np.clip(ahead + 0.1, 0, 0.3) - np.clip(ahead - 0.1, 0, 0.3)) / 0.3
buoys = ms.minimize(ms.Composite(drop, hears, ms.losses.Exp(1 / len(channel))), mass=4)
print(f"the mean drop is at {buoys.measure.mean():.3f}, and {buoys.value:.0%} goes unheard")

# %% [markdown]
# ## Notes
#
# The Boolean model is the basic random set of stochastic geometry, and
# [Chiu et al. (2013)](../book/references.bib#chiu2013) give it a long chapter, with formulas for
# its boundary and its connectivity as well as its area. Choosing its intensity is one of the
# problems that led to [Molchanov and Zuyev (2000b)](../book/references.bib#molchanov2000b). With a
# kernel, the functional is also that of search theory, where $K$ is the chance of detection, as in
# [Koopman (1957)](../book/references.bib#koopman1957). If a point must be covered twice, or the
# grains are turned at random, the formulas grow awkward, and [chapter 15](15_poisson.ipynb) does
# without them.

# %% tags=["checks"]
assert np.isclose(value(uniform), sums["fixed"].value(uniform))
assert np.allclose(gradient(uniform), sums["fixed"].gradient(uniform))
for name, best in optima.items():
    assert best.certified and descents[name].value <= 1.0003 * best.value
    assert abs(np.mean(shares[name]) - areas[name]) < 4 * stats.sem(shares[name]) + 1e-5
assert bound <= field.value <= areas["fixed"] + field.discretisation_error
assert crews.certified and spread < 0.9 <= crews.covered_fraction and len(crews.unreachable) == 0
assert is_symmetric == {0: False, 1e-9: True}
if (mass, radius, mesh) == (10, 0.2, 0.05):
    assert all(best.measure.weights[cells < 1].sum() == 0 for best in optima.values())
    assert optima["exponential"].measure.weights.max() > optima["fixed"].measure.weights.max()
    assert all(optima[n].value > np.mean(shares[n]) + 4 * stats.sem(shares[n]) for n in radii)
    assert abs(areas["fixed"] - 0.3223) < 2e-4
    assert 0.6 < (optima["fixed"].value - trapezoid) / (optima["fixed"].value - 0.3223) < 0.7
    assert K.sum(axis=1).max() == 49
assert buoys.certified and abs(buoys.measure.mean() - 0.35) < 1e-3

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(optima["fixed"], area=areas["fixed"])
