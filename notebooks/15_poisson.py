# %% [markdown]
# # 15. Any functional of a Poisson process
#
# Relay stations will be put up at random around a town, joined by cable, and each customer will use
# the nearest. You can simulate one such layout and add up its cost, but you have no formula for the
# mean cost. **Can you still find the best intensity, and know how close you are?** P-means and
# coverage were two problems of this kind that happen to have formulas. In this chapter we do
# without.

# %% tags=["parameters"]
mass = 10  # the mean number of points
draws = 1000  # for the descent that we write by hand
seed = 0

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numba
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=3, suppress=True)

# %% [markdown]
# ## The calculus
#
# As in [chapter 6](06_p_means.ipynb), let $Z$ be a Poisson process with the intensity $\mu$, and
# let $S(Z)$ be a cost that depends on its points. One outcome of $Z$ is a *realisation*. On a
# finite set of sites it has independent Poisson counts at the sites, so it may hold a site more
# than once, and it may be empty. We minimise $f(\mu) = \mathbf{E}_\mu\, S(Z)$. Write $Z + x$ for
# $Z$ with one more point at $x$, and
#
# $$ S_x(Z) = S(Z + x) - S(Z) $$
#
# for the **add-one difference**.
#
# **Theorem (the derivatives of a Poisson functional).** Let $X$ be finite and $S$ bounded. Then $f$
# has derivatives of all orders, and its gradient and Hessian are
#
# $$ \begin{aligned} d_f(x, \mu) &= \mathbf{E}_\mu\, S_x(Z), \\ Q(x, x') &= \mathbf{E}_\mu \big[
# S_x(Z + x') - S_x(Z) \big]. \end{aligned} $$
#
# *Proof.* Hold the counts at the other sites fixed, and let $s_j$ be the cost with $j$ points at
# $x$. With the weight $w$ at $x$, the mean cost is the power series $\sum_j s_j\, e^{-w} w^j / j!$.
# The derivative of the Poisson probability of $j$ is that of $j - 1$, less that of $j$. So the
# derivative of the mean is the same series with $s_{j + 1} - s_j$ in place of $s_j$, which is the
# mean of $S_x$. That is itself the expectation of a bounded cost, so we may apply the same formula
# again. $\square$
#
# The Hessian is the mean *second difference*: how much a point at $x'$ changes the worth of one at
# $x$. It is positive for substitutes, such as two centres, and negative for complements, such as
# the two ends of a link. But those signs do not decide convexity. The functional is convex at a
# fixed mass if and only if $\iint Q\, d\eta\, d\eta \ge 0$ for every $\eta$ of mass zero, and a
# matrix with positive entries can fail that test.
#
# A second formula lets us remove points in place of adding them.
#
# **Theorem (Mecke's formula).** For any bounded function $T$ of a point and a realisation,
#
# $$ \mathbf{E} \sum_{x \in Z} T(x, Z - x) = \int \mathbf{E}\, T(x, Z)\, \mu(dx). $$
#
# *Proof, for finite $X$.* With $j$ points at $x$, that site gives $j$ equal terms on the left, each
# with $j - 1$ points left there. And $j$ times the Poisson probability of $j$ is $w$ times that of
# $j - 1$. $\square$
#
# In words: seen from one of its own points, the rest of a Poisson process is the same Poisson
# process. With $T = S_x$, the formula says that the savings due to the points that are there add
# up, on average, to $\int g\, d\mu$. We check all three formulas on the P-means, where we know the
# answers. Each observation pays its squared distance to the nearest point, up to a cap.

# %%
data, sites = datasets.five_clusters(seed)[0], ms.grid((0, 1), (0, 1), mesh=0.1)
exact, squares = ms.PMeans(data, sites), cdist(sites, data, "sqeuclidean")
rng, uniform = np.random.default_rng(seed), np.full(len(sites), mass / len(sites))


def payments(z):
    return cdist(z, data, "sqeuclidean").min(axis=0, initial=exact.cap**2)


def cost(z):
    return payments(z).sum()


def add_one(z):
    """The differences at all the sites at once."""
    return np.minimum(squares - payments(z), 0).sum(axis=1)


def realisation(weights):
    return np.repeat(sites, rng.poisson(weights), axis=0)


one, other, samples = 24, 36, []
for z in (realisation(uniform) for _ in range(2000)):
    first = add_one(z)[one]
    second = add_one(np.vstack([z, sites[other]]))[one] - first
    removed = sum(cost(z) - cost(np.delete(z, j, axis=0)) for j in range(len(z)))
    samples.append([first, second, removed])
g, Q = exact.gradient(uniform), exact.hessian(uniform, np.array([one, other]))
closed, errors = np.array([g[one], Q[0, 1], g @ uniform]), np.std(samples, axis=0) / 2000**0.5
print("a gradient, a second derivative, and Mecke's sum")
print("closed form:", closed)
print("simulated:  ", np.mean(samples, axis=0), "with standard errors", errors)

# %% [markdown]
# ## A descent on noisy gradients
#
# One realisation, with its differences at all the sites, is a **draw**. It gives an unbiased but
# very noisy estimate of the whole gradient. The steps of the earlier chapters cannot use that. They
# send mass to the *lowest* point of the gradient, which under noise is merely the luckiest, and
# they test a step by comparing two values that differ by far less than their errors.
#
# We need a step that is *linear* in the gradient, to first order, so that the noise of many steps
# averages out. It must also keep the weights positive. The multiplicative step does both:
#
# $$ \mu(\{x\}) \leftarrow \mu(\{x\})\, e^{-\gamma\, S_x(Z)}, $$
#
# followed by scaling back to the mass. This is **stochastic mirror descent**. Three details make it
# work without tuning.
#
# 1. All the sites share one realisation. Much of the noise is then common to them, and the scaling
#    removes it. This is the method of *common random numbers*.
# 2. The size $\gamma$ is divided by the root of the sum of the squared gradients so far. So it does
#    not depend on the units of the cost, and it shrinks like one over the root of the number of
#    steps.
# 3. Noise keeps the iterates fluctuating, so we average them, and let later steps count for more.


# %%
def mirror_descent(weights, draws):
    average, squared = weights, 0.0
    for step in range(1, draws + 1):
        centred = add_one(realisation(weights))
        centred -= centred @ weights / mass
        squared += centred.var()
        weights = weights * np.exp(np.clip(-3 * centred / np.sqrt(squared), -3, 3))
        weights *= mass / weights.sum()
        average = average + 2 / (step + 1) * (weights - average)
        yield weights, average


best = ms.minimize(exact, mass)
above = np.array([[exact.value(w) for w in pair] for pair in mirror_descent(uniform, draws)])
above = above / best.value - 1
print(f"above the minimum: {exact.value(uniform) / best.value - 1:.0%} at first,", end=" ")
print(f"{above[-1, 1]:.1%} after {draws} draws")

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7, 3))
ax.loglog(np.arange(1, draws + 1), above, label=["the last step", "the average"])
ax.set(xlabel="draws", ylabel="share above the minimum")
ax.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The error of stochastic mirror descent against the number of draws, judged by the closed
# form. The last step jitters, while the average falls smoothly and ends lower.

# %% [markdown]
# ## A verdict under noise
#
# Without a closed form we cannot draw that picture, so how do we know when to stop? We estimate the
# gap. The draws that steered the descent would flatter it, just as training data flatter a fitted
# model, so we hold the measure still and make *fresh* draws. They give the value with its standard
# error, and the gradient with a confidence band.
#
# The gap needs the least value of the gradient, and the least of many noisy estimates is biased. So
# the band must hold at all the sites at once. By Bonferroni's inequality it does so with a chance
# of 95%, if each site's own bound fails with a chance of only 5% divided by their number. The gap
# of the band's lower edge is then an upper confidence bound for the true gap.
#
# This is weaker than a certificate in two ways. It holds only with that confidence, and only as far
# as the means are near normal. And a small gap bounds the error only if $f$ is convex, which a
# simulation cannot tell us. So the library calls such a result *converged*, and never certified.
# Here it is on both of the problems whose answers we know.

# %%
reaches = 1.0 * (cdist(sites, sites) <= 0.2 + 1e-9)


def is_bare(z):
    return (cdist(z, sites) > 0.2 + 1e-9).all(axis=0)


discs = ms.PoissonFunctional(
    sites, lambda z: is_bare(z).mean(), lambda z: -reaches @ is_bare(z) / len(sites), seed=seed
)
known = {
    "P-means": (ms.PoissonFunctional(sites, cost, add_one, seed=seed), exact),
    "coverage": (discs, ms.UncoveredVolume(sites, 0.2)),
}
found, losses, gaps = {}, {}, {}
for name, (simulated, closed_form) in known.items():
    found[name] = result = ms.minimize(simulated, mass)
    losses[name] = closed_form.value(result.measure.weights) / ms.minimize(closed_form, mass).value
    slopes = closed_form.gradient(result.measure.weights)
    gaps[name] = slopes @ result.measure.weights - mass * slopes.min()
    print(
        f"{name}: {result.status}, {result.value:.3f} ± {result.standard_error:.3f},",
        f"gap {result.gap:.1g}; in truth the gap is {gaps[name]:.1g},",
        f"and the error {losses[name] - 1:.1%}",
    )

# %% tags=["hide-input"]
result = found["P-means"]
order = np.argsort(result.gradient)[:40]
heights, is_atom = (result.gradient - result.level)[order], result.measure.weights[order] > 0.1
_, ax = plt.subplots(figsize=(7, 3))
ax.vlines(range(40), heights - result.band[order], heights + result.band[order], "0.6")
ax.plot(np.flatnonzero(is_atom), heights[is_atom], "C1o", label="weight above 0.1")
ax.plot(np.flatnonzero(~is_atom), heights[~is_atom], "C0.", label="lighter")
ax.axhline(0, color="C6", linestyle="--", linewidth=1)
ax.set(xlabel="sites, in order of their gradients", ylabel="g - u")
ax.legend(loc="upper left")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The estimated reduced cost at the 40 lowest sites of the simulated P-mean, with
# confidence intervals for $g(x) - u$. The gap is set by the lowest end of any interval.

# %% [markdown]
# The reported gap is far larger than the true error, for two reasons. Much of it is the confidence
# band, as the true gaps above show, and that part shrinks only like one over the root of the draws.
# And even the true gap is of the first order in the distance from the minimum, while the error is
# of the second.
#
# ## Cameras that must see twice
#
# To locate something, two cameras must see it. Each camera watches a long rectangle about its site,
# turned at a random angle. The angle is a **mark**: an independent random label on each point. The
# calculus is the same, with the added point getting a random mark too. The cost is the share of the
# field that is seen by fewer than two cameras. The chance of being seen from a given site is an
# integral over the angle, but the simulation takes a few lines.


# %%
def sees(z, angles):
    """For each camera, whether it sees each site."""
    offsets = ((sites - z[:, None]) @ [1, 1j]) * np.exp(-1j * angles[:, None])
    return (np.abs(offsets.real) < 0.35) & (np.abs(offsets.imag) < 0.12)


def unlocated(z, angles):
    return np.mean(sees(z, angles).sum(axis=0) < 2)


def second_sights(z, angles, new):
    return -np.mean(sees(sites, new) & (sees(z, angles).sum(axis=0) == 1), axis=1)


def turned(rng, count):
    return rng.uniform(0, np.pi, count)


cameras = ms.PoissonFunctional(sites, unlocated, second_sights, turned, seed)
watch = ms.minimize(cameras, mass, tol=0.4)
print(f"{watch.status}: {1 - watch.value:.0%} of the field is seen twice;", end=" ")
print(f"with a uniform intensity, {1 - cameras.value(uniform):.0%}")

# %% [markdown]
# A first camera over a piece of ground is worth nothing, and only makes a second one useful. So
# points are complements where cameras are few, and the functional is not convex. Is the answer at
# least a local minimum? This example has a closed form, with which we can tell. Let $K(z, x)$ be
# the chance that a camera at $x$ sees $z$. The number that see $z$ is Poisson with the mean $m =
# K\mu(z)$, so $f$ is the mean over $z$ of $e^{-m} (1 + m)$. We minimise that from the simulated
# answer, and from random starts.


# %%
class SeenTwice:
    def value(self, m):
        return np.mean(np.exp(-m) * (1 + m))

    def gradient(self, m):
        return -m * np.exp(-m) / len(m)


turns = (np.arange(180) + 0.5) * np.pi / 180
K = np.mean([sees(sites, np.full(len(sites), angle)) for angle in turns], axis=0)
twice = ms.Composite(sites, K, SeenTwice())
continued = ms.minimize(twice, mass, start=watch.measure.weights, tol=1e-6)
restarts = [ms.minimize(twice, mass, start=rng.random(len(sites)), tol=1e-6) for _ in range(5)]
polished = min(continued, *restarts, key=lambda result: result.value)
simulated_best = cameras.value(polished.measure.weights, draws=4000)
for name, answer in {"simulated": watch, "continued": continued, "best start": polished}.items():
    print(f"{name}: over {int(100 - 100 * twice.value(answer.measure.weights))}% is seen twice")
print("the simulator confirms the last:", abs(simulated_best - polished.value) < 0.01)

# %% [markdown]
# So the simulated answer was no local minimum. It was an early stop: `tol=0.4` let the run end
# while the slope was still large, with about half of the possible gain over the uniform
# intensity. Continuing finds the rest, and every random start reaches about the same value. That is
# evidence of a global minimum, and no proof.
#
# ## A network
#
# Now for the problem that we began with. A hub stands in the middle of the town. The stations and
# the hub are joined by the shortest network of straight cables between them, their *minimum
# spanning tree*, which Prim's algorithm builds by always joining the nearest station that is left.
# The cost is the length of that tree, plus a charge for each customer's distance to the nearest
# station. We know no formula for its mean. This time we give only the cost, compiled by Numba, and
# the library finds each difference by calling it again. As the cameras showed, the result is an
# improvement, and need not be a minimum.


# %%
@numba.njit
def network(z):
    count, total = len(z), 0.0
    for x1, x2 in data:
        squared = (x1 - 0.5) ** 2 + (x2 - 0.5) ** 2
        for j in range(count):
            squared = min(squared, (x1 - z[j, 0]) ** 2 + (x2 - z[j, 1]) ** 2)
        total += 0.1 * squared**0.5
    to_tree, x1, x2 = np.full(count, 9.0), 0.5, 0.5  # squared distances; the last to be joined
    for _ in range(count):
        for j in range(count):
            if to_tree[j] < np.inf:
                to_tree[j] = min(to_tree[j], (x1 - z[j, 0]) ** 2 + (x2 - z[j, 1]) ** 2)
        nearest = to_tree.argmin()
        total += to_tree[nearest] ** 0.5
        x1, x2, to_tree[nearest] = z[nearest, 0], z[nearest, 1], np.inf
    return total


coarse = ms.grid((0.1, 0.9), (0.1, 0.9), mesh=0.8 / 6)
cabled = ms.PoissonFunctional(coarse, network, seed=seed)
relays = ms.minimize(cabled, mass)
scattered = cabled.value(np.full(len(coarse), mass / len(coarse)))
print(f"{relays.status}: the mean cost is {relays.value:.1f}; scattered evenly, {scattered:.1f}")

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(8, 4.1))
z, shown = realisation(polished.measure.weights), np.random.default_rng(seed + 1)
for centre, angle in zip(z, shown.uniform(0, 180, len(z)), strict=True):
    view = {"angle": angle, "rotation_point": "center", "color": "C2", "alpha": 0.18, "lw": 0}
    left.add_patch(plt.Rectangle(centre - [0.35, 0.12], 0.7, 0.24, **view))
polished.measure.plot(left).set(title="cameras")
nodes = np.vstack([[0.5, 0.5], coarse[shown.poisson(relays.measure.weights) > 0]])
for edge in np.transpose(minimum_spanning_tree(cdist(nodes, nodes)).nonzero()):
    right.plot(*nodes[edge].T, "C1", zorder=4)
right.plot(*data.T, "k+", markersize=4, markeredgewidth=0.5)
right.plot(0.5, 0.5, "ks", zorder=5)
relays.measure.plot(right).set(title="relay stations")
plt.setp([left, right], aspect="equal", xlim=(-0.05, 1.05), ylim=(-0.05, 1.05))
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The best intensities that were found, as blue discs, each with one realisation. On the
# left are the cameras' fields of view. On the right the square is the hub, the orange lines are the
# cables, and the crosses are the customers. The stations gather on few sites, since those that
# share a site need no cable between them.

# %% [markdown]
# ## Many points
#
# When the mass is large, a Poisson process looks uniform at the scale of its own spacing, and a
# formula returns. Let the observations have a density $p$ in $d$ dimensions, and the intensity the
# density $\mu'$. Near $y$ the spacing of the points is proportional to $\mu'(y)^{-1/d}$, so an
# observation there pays a constant times $\mu'(y)^{-\beta/d}$ on average. Up to that constant, the
# P-means functional approaches
#
# $$ \int p(y)\, \mu'(y)^{-\beta / d}\, dy. $$
#
# Its gradient is proportional to $-p\, (\mu')^{-\beta/d - 1}$, and by (2.6) that must be constant.
# So
#
# $$ \mu' \ \propto\ p^{\,d / (d + \beta)}. $$
#
# This argument is a heuristic, and the notes say where it is proved. It tells us what a P-mean
# estimates: not the density of the data, but a flattened version of it. On a line, with $\beta =
# 2$, eight times the demand gets only twice the points. We watch the solver approach that law,
# using the closed form for speed.

# %%
line = ms.grid((0, 1), mesh=0.002)
demand = 0.02 + np.exp(-(((line - 0.3) / 0.1) ** 2))
limit = demand ** (1 / 3) / np.sum(demand ** (1 / 3))
on_line = ms.PMeans(line, line, weights=demand)
shares = {a: ms.minimize(on_line, a, tol=1e-6).measure.weights / a for a in (5, 20, 80)}
apart = [np.abs(np.cumsum(share - limit)).max() for share in shares.values()]
print("largest distance between the distribution functions:", np.round(apart, 2))

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7, 3.2))
for a, share in shares.items():
    ax.plot(line, np.cumsum(share), label=f"mass {a}")
ax.plot(line, np.cumsum(limit), "k--", linewidth=1, label="the limit")
ax.plot(line, np.cumsum(demand) / demand.sum(), "k:", linewidth=1, label="the demand")
ax.set(xlabel="x", ylabel="share of the mass below x")
ax.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The distribution functions of P-means of growing mass, of their limit, and of the
# demand. The P-means approach the dashed limit, which is much flatter than the demand.

# %% [markdown]
# ## The answer
#
# You can find a good intensity, but know only roughly how good. The gradient of any mean cost is
# the mean effect of one more point, so whoever can simulate the cost can descend on it. Take many
# small multiplicative steps, average them, and judge the average on fresh draws. The price of
# having no formula is a few thousand draws, and a loose confidence bound in place of a proof.
# Without convexity that bounds only the slope, so try a smaller `tol` and several starts. The
# [manual](../docs/poisson.md) has the details.
#
# ## Exercises
#
# **1.** Let the cost be the square of the number of points. Find $f$, its gradient and its Hessian
# from the differences, and check them against the moments of the Poisson distribution.

# %% [markdown] tags=["solution"]
# *Solution.* With $j$ points, the difference is $2j + 1$ and the second difference is 2. So with
# the mass $a$ the gradient is $2a + 1$, which is indeed the derivative of the second moment, $a^2 +
# a$.

# %% tags=["solution"]
counted = ms.PoissonFunctional([0.0], lambda z: len(z) ** 2)
moments = counted.value([3], draws=10_000), counted.gradient([3], draws=10_000)[0]
print("for a mass of 3: value {:.0f}, gradient {:.0f}".format(*moments))

# %% [markdown]
# **2.** What do common random numbers gain? Estimate the difference of the gradient between two
# neighbouring sites, from one realisation and from two independent ones.

# %% [markdown] tags=["solution"]
# *Solution.* A realisation that leaves a region empty makes both sites valuable at once. That swing
# cancels in the difference, but only if they share the realisation.

# %% tags=["solution"]
pairs = np.array([add_one(realisation(uniform))[[one, one + 1]] for _ in range(2000)])
gain = np.var(pairs[1:, 0] - pairs[:-1, 1]) / np.var(pairs[:, 0] - pairs[:, 1])
print(f"independent realisations need about {float(f'{gain:.1g}'):.0f} times the draws")

# %% [markdown]
# **3.** Model this one yourself. Seeds are sown along a bed of length 1, six on average. A plant
# yields $1 + x$ at the place $x$, since the soil improves along the bed, but it yields nothing if
# another is within 0.15 of it. How should the seeds be spread? Use Mecke's formula to check the
# simulation.

# %% [markdown] tags=["solution"]
# *Solution.* The cost is minus the total yield. By Mecke's formula, its mean is $-\int (1 + x)\,
# e^{-m(x)}\, \mu(dx)$, where $m(x)$ is the mass within 0.15 of $x$. It is not convex. The descent
# spaces the seeds out, with heaps on a few sites and nothing between them. A run may settle on too
# few heaps, so we take the best of five.

# %% tags=["solution"]
bed = ms.grid((0, 1), mesh=0.1)


def lost_yield(z):
    return -(1 + z) @ (np.sum(np.abs(z[:, None] - z) < 0.15, axis=1) == 1)


tries = [ms.minimize(ms.PoissonFunctional(bed, lost_yield, seed=k), 6, tol=0.4) for k in range(5)]
sown = min(tries, key=lambda result: result.value)
w = sown.measure.weights
by_mecke = (1 + bed) * np.exp(-((np.abs(bed[:, None] - bed) < 0.15) @ w)) @ w
print("weights:", w.round(1), f"yield {-sown.value:.1f}; by Mecke's formula {by_mecke:.1f}")

# %% [markdown]
# ## Notes
#
# The calculus of this chapter is that of
# [Molchanov and Zuyev (2000b)](../book/references.bib#molchanov2000b), who prove it on general
# spaces and for unbounded costs, and who also treat the limit of high intensity.
# [Last and Penrose (2017)](../book/references.bib#last2017) build their whole book on Mecke's
# formula, and their chapter 19 is on derivatives by the intensity. The same power of the density
# governs $k$ fixed centres, which is Zador's theorem: see
# [Graf and Luschgy (2000)](../book/references.bib#graf2000). Stochastic mirror descent with
# averaging is analysed by [Nemirovski et al. (2009)](../book/references.bib#nemirovski2009). For a
# convex problem they prove an error of the order of one over the root of the number of draws, and
# our figure shows that it can fall faster.

# %% tags=["checks"]
assert np.all(np.abs(np.mean(samples, axis=0) - closed) < 4 * errors)
assert all(result.status == "converged" for result in [*found.values(), watch, relays])
assert max(losses.values()) < 1.05 and np.isclose(simulated_best, polished.value, atol=0.02)
corners = np.array([[0.5, 0.9], [0.9, 0.9], [0.2, 0.5]])  # with edges of 0.4, 0.4 and 0.3
walks = cdist(data, np.vstack([corners, [0.5, 0.5]])).min(axis=1).sum()
assert np.isclose(network(corners), 1.1 + 0.1 * walks)
assert apart[0] > apart[1] > apart[2] and apart[2] < 0.02
assert np.allclose(moments, [12, 7], rtol=0.03) and gain > 3
assert abs(sown.value + by_mecke) < 4 * sown.standard_error and by_mecke > 3.1
if (mass, draws, seed) == (10, 1000, 0):
    assert above[-1, 1] < above[0, 1] / 10 and above[-100:, 1].mean() < above[-100:, 0].mean()
    assert all(gaps[name] < found[name].gap / 1.5 and losses[name] < 1.01 for name in known)
    assert relays.value + 4 * relays.standard_error < scattered
    assert continued.value < twice.value(watch.measure.weights) - 0.015 < twice.value(uniform)
    assert np.allclose([restart.value for restart in restarts], 0.625, atol=0.003)

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(relays, located=1 - watch.value)
