# %% [markdown]
# # 10. Your own problem
#
# Problems arrive as a question in words, and seldom mention a measure. **How do you get from the
# question to an answer that you can trust?** Ask what is being shared out, and over what. List the
# integrals that matter. Check that the problem is convex. Decide between atoms and a density. Then
# read the status, and translate the optimality condition back into words.
#
# We begin with a road that is to be lit by lamps on poles. Light falls off with distance, and we
# want a brightness of 1 everywhere. How much power should each pole get, and what does each of the
# council's rules cost?

# %% tags=["parameters"]
height = 0.08  # of the poles; the road has length 1
power = 0.9  # the total available
villages = 30  # that the mast must reach
stock = 120  # loaves, for a demand with the mean 100 and the standard deviation 30
crowding = 1.0  # the cost of living at a unit density
seed = 2

# %% tags=["imports"]
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=3, suppress=True)

# %% [markdown]
# ## The problem in fifteen lines
#
# To pose a problem we must name the space, the measure and the functional. The space is the set of
# poles, and the measure gives each its power. A unit lamp at $x$, on a pole of height $b$, lights
# the road at $z$ with the intensity
#
# $$ K(z, x) = \frac{b^2}{2\, \big(b^2 + (z - x)^2\big)^{3/2}}. $$
#
# That is the inverse square law, times the cosine of the angle at which the light arrives, scaled
# so that an endless road would receive 1 in all. Light adds up, so the brightness at $z$ is
# $K\mu(z) = \int K(z, x)\, \mu(dx)$. We minimise its mean squared distance from a target of 1:
#
# $$ f(\mu) = \int_0^1 \big( K\mu(z) - 1 \big)^2 dz. $$
#
# To find the gradient, add a mass $t$ at $x$. The brightness rises by $t\, K(z, x)$, so the square
# changes by $2 t\, (K\mu(z) - 1)\, K(z, x)$ to first order, and
#
# $$ d_f(x, \mu) = 2 \int_0^1 \big( K\mu(z) - 1 \big)\, K(z, x)\, dz. $$
#
# So a pole's gradient is the excess of light around it, weighted by its own beam. The functional is
# convex, as a sum of squares of expressions that are linear in $\mu$. For the library, a functional
# is any object with `points`, `value` and `gradient`.

# %%
x = ms.grid((0, 1), mesh=0.02)
road = ms.grid((0, 1), mesh=0.005)
K = height**2 / 2 / (height**2 + (road[:, None] - x) ** 2) ** 1.5


class Misfit:
    points, convex = x, True

    def value(self, weights):
        return np.mean((K @ weights - 1) ** 2)

    def gradient(self, weights):
        return 2 * (K @ weights - 1) @ K / len(road)


f = Misfit()
is_right = ms.check_gradient(f, np.full(len(x), 0.02)) < 1e-6
print("the gradient agrees with finite differences:", is_right)
plain = ms.minimize(f, mass=power)
print(f"{plain.message}: mean square {plain.value:.5f}")

# %% [markdown]
# Always run `check_gradient`: the gap is computed from your gradient, so it proves nothing if that
# is wrong. And the solver assumes that a functional marked `convex` is convex. Without that mark
# the solver works just the same, but calls nothing certified. A `hessian` method is optional, and
# only saves time.
#
# This functional has a form that we shall meet again and again. It first takes some integrals of
# the measure, here the brightness at each place, and then applies an ordinary function to them,
# which we call the **loss**. The functions that are integrated are the **features**. The design's
# features were the products of its regressors, the mixture's were the densities, and those of
# coverage were the kernel. If the loss is convex, so is the functional, and the chain rule gives
# its derivatives. The class `Composite` does that work, given the features and the loss.

# %%
share = len(road) ** -0.5  # turns the sum of squares into their mean
composite = ms.Composite(x, share * K.T, ms.losses.Squares(share))
again = ms.minimize(composite, mass=power)
print(f"{again.status}: mean square {again.value:.5f}")

# %% [markdown]
# Before we trust an optimum we should ask what it has optimised. A mean square splits into the
# square of the mean error, and the variance. Here the first is a plain shortage of light, and only
# the second is unevenness.

# %%
brightness = K @ plain.measure.weights
shortage, variance = (brightness.mean() - 1) ** 2, brightness.var()
print(f"shortage {shortage:.4f}, variance {variance:.4f}")
print("the first five poles get", plain.measure.weights[:5])

# %% [markdown]
# Most of the value is shortage, since the council has too little power to reach its target. That
# shapes the answer. A lamp on the last pole would throw half of its light beyond the road, and when
# light is scarce that waste outweighs a dim end. So the outermost poles get nothing, and a strong
# lamp stands a little way in. If evenness were all that mattered, the functional should be the
# variance alone.
#
# ## Rules, one at a time
#
# The council has more demands than the total. Each can be written as a bound on an integral of the
# measure, or on a convex function of it, and so the problem stays convex.
#
# - An *equality*: the two halves of the road are billed separately, and the first pays for 45%.
# - An *inequality*: owls nest between 0.6 and 0.7, so the mean light there is at most 0.6.
# - Another, which will turn out not to matter: the pole at 0.3 may draw at most 0.5.
# - A *nonlinear* one: losses in the cables grow with the square of each lamp's power.
# - A *cap*: no lamp draws more than 5% of the total.

# %%
first_half, at_pole = 1.0 * (x < 0.499), 1.0 * np.isclose(x, 0.3)
on_owls = K[(road >= 0.6) & (road <= 0.7)].mean(axis=0)
bounds = np.array([power, 0.45 * power, 0.6, 0.5, 0.029 * power**2])


def light(bounds, count=4, upper=None):
    rules = [
        LinearConstraint(first_half, bounds[1], bounds[1]),
        LinearConstraint(on_owls, ub=bounds[2]),
        LinearConstraint(at_pole, ub=bounds[3]),
        NonlinearConstraint(lambda w: w @ w, -np.inf, bounds[4], jac=lambda w: 2 * w),
    ]
    return ms.minimize(f, bounds[0], rules[:count], upper, tol=1e-9, convex_constraints=True)


stages = {
    "no rules": plain,
    "billing": light(bounds, 1),
    "and the owls": light(bounds, 2),
    "and the pole": light(bounds, 3),
    "and the cables": light(bounds),
    "and the cap": light(bounds, upper=0.05 * power),
}
for name, result in stages.items():
    print(f"{name:>15}: mean square {result.value:.5f}, {result.status}")

# %% tags=["hide-input"]
_, axes = plt.subplots(2, 4, sharex=True, sharey="row", figsize=(9, 4))
shown = ["no rules", "and the owls", "and the cables", "and the cap"]
for (top, bottom), name in zip(axes.T, shown, strict=True):
    stages[name].measure.plot(top).set(title=name, ylabel="power")
    bottom.plot(road, K @ stages[name].measure.weights)
    bottom.axhline(1, color="C6", linestyle="--", linewidth=1)
    bottom.axvspan(0.6, 0.7, color="0.9")
    bottom.set(xlabel="x", ylabel="brightness")
for ax in axes.flat:
    ax.label_outer()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The power at each pole and the brightness of the road, as rules are added. The dashed
# line is the target, and the grey band is the owls' stretch. The linear rules leave spikes, and it
# is the rule about the cables that spreads the power out.

# %% [markdown]
# Each rule can only raise the minimum, since it shrinks the feasible set. The rules differ in what
# they do to the answer's shape. A linear one adds a term to the level, and here the optimum stays
# sparse. The cables' rule has the gradient $2 \mu(\{x\})$, which grows with a pole's own weight, so
# it resists any spike. A cap merely cuts off the tops. The argument `convex_constraints=True`
# declares the nonlinear rule to be convex.
#
# ## Multipliers are prices
#
# There is one multiplier for the mass, then one for each rule in the order given. Each says how
# fast the minimum changes as that bound is raised, so the council can see what a concession is
# worth without solving again. Here we do solve again, to check.

# %%
prices = stages["and the cables"].multipliers
steps = 1e-4 * np.diag(bounds)
rates = [(light(bounds + s).value - light(bounds - s).value) / (2 * s.sum()) for s in steps]
names = ["power", "billing", "owls", "pole", "cables"]
for name, price, rate in zip(names, prices, np.round(rates, 2) + 0, strict=True):
    print(f"{name:>8}: multiplier {price:6.2f}, by solving again {rate:6.2f}")

# %% [markdown]
# Read the signs: more power would lower the value, and so would more light on the owls or more loss
# in the cables. The rule about the pole is slack, and its price is exactly zero. That is
# *complementary slackness*: a rule either binds or is free. Prices are rates, so to compare two
# rules, multiply each by the concession that might be won. They hold for small changes only, and as
# the minimum is a convex function of the bounds, a large concession gains less than its price
# suggests. When rules cannot all be met, the error says which are at odds.

# %%
try:
    ms.minimize(f, power, [LinearConstraint(x, ub=1), LinearConstraint(first_half, lb=2 * power)])
except ms.InfeasibleError as error:
    print(error)

# %% [markdown]
# ## Where to put a mast
#
# *A radio mast must reach every one of some villages. Where should it stand, so that the farthest
# village is as near as possible?*
#
# Nothing is shared out here, and the unknown is a point. But the aim holds a *maximum* over the
# villages, and a maximum over points is also a maximum over probability measures on them, since no
# average exceeds the largest term. With the mast at $z$, the squared range is the largest value of
# $\int |x - z|^2\, \mu(dx)$. Each squared distance is convex in $z$, and the mast may as well stand
# in the villages' convex hull, which is compact. So by the minimax theorem of
# [chapter 9](09_duality.ipynb) we may minimise over $z$ first. The best $z$ for a given measure is
# its mean, and what is left is its variance. So we seek the distribution on the villages with the
# greatest variance, and minimise
#
# $$ f(\mu) = \Big| \int x\, d\mu \Big|^2 - \int |x|^2\, d\mu. $$
#
# A worst case, a bottleneck or a "for all" in a question often hides a measure in this way.
#
# ### Seeing that it is convex
#
# One rarely needs a Hessian. Nearly every convex functional is built by these rules.
#
# - An integral $\int \phi\, d\mu$ is linear in $\mu$, *whatever the function $\phi$*. It may be
#   concave, wiggly or discontinuous in $x$.
# - A convex function of integrals is convex. Squares, norms, $e^{J}$, $-\log J$, $J \log J$, $1 /
#   J$ for positive $J$, and $-\log\det$ are the usual ones.
# - Sums of convex functionals, their positive multiples, their means and their maxima are convex.
# - A double integral of a positive semi-definite kernel is convex.
#
# Products and ratios of two integrals are usually not convex, and neither is anything that counts
# the atoms. A constraint keeps the problem convex if it is linear, or an upper bound on a convex
# functional.
#
# Our $f$ is a square of integrals plus a linear term, so it is convex. Its negative is not: had we
# wanted the *least* variance, every single village would be a local minimum. The problem has three
# integrals, so some optimum has at most four atoms.

# %%
rng = np.random.default_rng(seed)
places = rng.normal(size=(villages, 2)) * [3, 2]
minus_variance = ms.Composite(
    places, places, ms.losses.Squares([0, 0]), linear=-np.sum(places**2, axis=1)
)
spread = ms.minimize(minus_variance)
mast, reach = spread.measure.mean(), np.sqrt(-spread.value)
print(f"{spread.status}: the mast stands at {mast}, and must reach {reach:.3f}")
print(f"the farthest village is at {np.linalg.norm(places - mast, axis=1).max():.3f}")

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(5.5, 3.8))
ax.plot(*places.T, ".", color="0.5")
ax.add_patch(plt.Circle(mast, reach, fill=False, color="C1"))
ax.plot(*mast, "C1^")
spread.measure.plot(ax).set(aspect="equal")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The villages inside the smallest circle that holds them, with the mast at its centre and
# the optimal measure as blue discs. The measure sits on the villages that touch the circle.

# %% [markdown]
# Translate the condition of optimality back into the words of the question. The gradient at $x$ is
# a constant less the squared distance from $x$ to the mean. So (2.6) says that the atoms are
# equally far from the mast, and that no village is farther. The weights say which villages are to
# blame for the range, and how much.
#
# ## Where people live
#
# *People settle along a road, and all of them work at its middle. Each pays the distance to work,
# and dislikes crowds. Which settlement has the least total cost?*
#
# The measure is the population. Travel costs $\int |x|\, d\mu$. If the population has the density
# $p$, let each person pay $b\, p(x)$ for the crowd, so that crowding costs $b \int p^2\, dx$ in
# all. Both terms are convex.
#
# ### Atoms or a density?
#
# - If only $n$ integrals matter, some optimum has at most $n + 1$ atoms, by
#   [chapter 9](09_duality.ipynb).
# - If the gradient is analytic and not constant on a bounded interval, every optimum has finitely
#   many atoms. On the whole line that can fail.
# - If the functional has a term in the density that grows *faster than linearly*, as $p^2$ and $p
#   \log p$ do, an atom costs infinitely much, so the optimum has a density. Strict convexity is not
#   enough: with $e^{-p}$ an atom costs nothing extra.
# - Kernels with corners or jumps, as in coverage, can give atoms, curves, densities, or all of
#   them.
#
# If in doubt, refine a grid and watch the largest weight, as in [chapter 6](06_p_means.ipynb). The
# functional must then be scaled by the mesh. A node with the weight $w$ stands for the density $w /
# \text{mesh}$, so $\int p^2\, dx$ becomes $\sum w^2 / \text{mesh}$.


# %%
def town(mesh):
    line = ms.grid((-6, 6), mesh=mesh)
    crowds = ms.Composite(line, loss=ms.losses.Squares(0))
    return ms.Composite(line, linear=np.abs(line)) + crowding / mesh * crowds


towns = {mesh: ms.minimize(town(mesh)) for mesh in (0.2, 0.1, 0.05, 0.025)}
for mesh, result in towns.items():
    largest = result.measure.weights.max()
    print(f"mesh {mesh:5}: {result.status}, cost {result.value:.4f}, largest weight {largest:.3f}")

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7, 2.6))
for mesh in (0.2, 0.025):
    settled = towns[mesh].measure
    ax.step(settled.points, settled.weights / mesh, where="mid", label=f"mesh {mesh}")
ax.set(xlabel="x", ylabel="density: weight over mesh", xlim=(-3, 3))
ax.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The density of the best settlement on two grids. It approaches a triangle.

# %% [markdown]
# The largest weight halves with the mesh, as it should for a density on a line, and the value
# settles. Each certificate is for its own grid, so the change between two grids is our estimate of
# the remaining error. In words, (2.6) says that $|x| + 2 b\, p(x)$ is the same wherever anyone
# lives. That is the cost of one more resident, including the nuisance to the neighbours. It gives
# the triangle, with the half-width $\sqrt{2 b}$.
#
# ## What to do about each status
#
# **Certified** means that the problem *as you posed it* is solved. The remaining risks are yours: a
# wrong model, a box that is too small, a grid that is too coarse, or a wrong gradient in a class of
# your own. Simulate the thing itself once, as in [chapter 7](07_coverage.ipynb).
#
# **Converged** means that the condition of optimality holds, but that something is missing from the
# proof, and the message says what. If you know that the functional is convex, say so. If it is not,
# try several starts. If a function could not be enclosed on a box, write it with the operations
# that the message suggests. If nothing bounds the mass, add a generous bound.
#
# **Stopped** means that a limit of time or iterations came first. The measure is still feasible,
# and for a convex problem on points the gap still bounds its error. If that is not good enough, go
# on from it with `start`.
#
# **Stalled** means that no step helped, although the gap is not small. Most often the gradient does
# not belong to the value, or the functional has a corner, or the tolerance asks for more digits
# than the value has. Run `check_gradient` first.
#
# Here are the messages of the last three, less their figures.


# %%
class Undeclared(Misfit):
    convex = False


class Mistaken(Misfit):
    def gradient(self, weights):
        return (2 * K @ weights - 1) @ K / len(road)  # a bracket is misplaced


with warnings.catch_warnings(action="ignore", category=ms.ConvergenceWarning):
    troubled = [ms.minimize(Undeclared(), power), ms.minimize(f, power, max_iter=1)]
    troubled.append(ms.minimize(Mistaken(), power))
for result in troubled:
    print(f"{result.status}:", re.sub(r"^not converged \(.*?\): ", "", result.message))
mistake = ms.check_gradient(Mistaken(), plain.measure.weights + 0.01)
print(f"check_gradient finds a relative difference of {mistake:.1f}")

# %% [markdown]
# ## The answer
#
# Name the measure, list the integrals, and check convexity by the rules. Use a `Box` for atoms and
# a grid for a density. Then read the status, and say in the words of the question what (2.5) means.
# If that sentence is common sense, you have very likely posed the problem that you meant. The next
# two chapters explain how `minimize` solves it, on [points](11_newton.ipynb) and on a
# [box](12_off_the_grid.ipynb).
#
# ## Exercises
#
# **1.** A baker makes 120 loaves a day. Demand has the mean 100 and the standard deviation 30, and
# nothing else is known. How many customers a day might be turned away, on average? Try the boxes
# $[0, 140]$ and $[0, \infty)$.

# %% [markdown] tags=["solution"]
# *Solution.* The unknown is the distribution of the demand, and everything is linear. The first
# answer is certified and yet too hopeful, because a certificate holds only for the box that was
# given. It has an atom on an edge that we made up, and that is the sign to look for.
# [Chapter 13](13_moments_channels_spikes.ipynb) derives the second.

# %% tags=["solution"]
known, worst = [ms.Moment(lambda x: x, 100, 100), ms.Moment(np.square, 10900, 10900)], {}
for top in (140, np.inf):
    turned_away = ms.Composite(ms.Box((0, top)), linear=lambda x: -np.maximum(x - stock, 0))
    worst[top] = result = ms.minimize(turned_away, constraints=known)
    print(f"{result.status}: {-result.value:.3f}, at", result.measure.support().points.round(1))

# %% [markdown]
# **2.** Charge for power, at the price that its multiplier names, and leave the mass free. How much
# is bought?

# %% [markdown] tags=["solution"]
# *Solution.* Just the amount that we had. The charge lifts the gradient by $-u$, to a level of
# zero, which is Theorem 2.1 with no constraint at all.

# %% tags=["solution"]
charge = np.full(len(x), -plain.multipliers[0])
bought = ms.minimize(ms.Composite(x, share * K.T, ms.losses.Squares(share), charge), mass=None)
print(f"{bought.measure.mass:.4f}")

# %% [markdown]
# **3.** Nobody plans the town. Each person moves until no other place is cheaper *for them*. Which
# functional does that minimise, and how does the town change?

# %% [markdown] tags=["solution"]
# *Solution.* A person pays $|x| + b\, p(x)$, so that must be the gradient, and the crowding term is
# halved. People ignore the nuisance that they cause, so the town is narrower by the factor $\sqrt
# 2$, and costs more in all.

# %% tags=["solution"]
line = towns[0.025].measure.points
selfish = ms.minimize(town(0.025) + ms.Composite(line, linear=np.abs(line))).measure.weights
anarchy = town(0.025).value(selfish) / towns[0.025].value
print(f"the total cost is {anarchy - 1:.0%} higher")

# %% [markdown]
# **4.** Model this one yourself. A cyclist must average 30 km/h over an hour. Holding the speed $x$
# takes a power of $x^3 / 100$ watts, and at 33 km/h or more she can ride in a group, which saves
# 40% of that. How should she ride, to spend the least energy?

# %% [markdown] tags=["solution"]
# *Solution.* The measure is the share of the hour at each speed. The energy and the mean speed are
# two integrals, so three atoms suffice, and we use a box. The power is not convex in $x$, but that
# does not matter. She should ride with the group at its lowest speed for most of the hour, and
# dawdle for the rest. With "above 33" there would be no minimiser, since the power would not be
# lower semicontinuous.


# %% tags=["solution"]
def watts(x):
    return x**3 / 100 * np.where(x >= 33, 0.6, 1)


ride = ms.minimize(
    ms.Composite(ms.Box((0, 60)), linear=watts), constraints=ms.Moment(lambda x: x, 30, 30)
)
plan = ride.measure.support()
print(
    f"{ride.status}: {ride.value:.1f} W, at", plan.points.round(1), "for the shares", plan.weights
)

# %% [markdown]
# ## Notes
#
# Least squares with non-negative weights has its classical algorithm in
# [Lawson and Hanson (1995)](../book/references.bib#lawson1995). The rules for convexity are those
# of chapter 3 of [Boyd and Vandenberghe (2004)](../book/references.bib#boyd2004), whose chapter 5
# explains multipliers as prices. The [manual](../docs/library.md) lists every argument and message,
# and its [limits](../docs/limits.md) say what a certificate does not cover.

# %% tags=["checks"]
assert is_right and np.isclose(again.value, plain.value)
assert np.isclose(shortage + variance, plain.value) and np.isclose(bought.measure.mass, power)
assert all(r.certified for r in [*stages.values(), spread, ride, *worst.values(), *towns.values()])
assert np.all(np.diff([result.value for result in stages.values()]) > -1e-9)
assert np.allclose(rates, prices, rtol=1e-2, atol=1e-4) and max(prices[2:]) <= 0
assert np.isclose(np.linalg.norm(places - mast, axis=1).max(), reach)
assert worst[np.inf].value <= worst[140].value + 1e-6
assert np.isclose(towns[0.025].value, 2 * np.sqrt(2 * crowding) / 3, rtol=1e-2)
assert np.isclose(anarchy, 3 / 8**0.5, rtol=1e-2) and mistake > 0.01
assert len(plan.points) == 2 and np.isclose(plan.points[1], 33) and ride.value < watts(30)
if (height, power, stock) == (0.08, 0.9, 120):
    assert shortage > 5 * variance and plain.measure.weights[[0, -1]].max() == prices[3] == 0
    assert [result.status for result in troubled] == ["converged", "stopped", "stalled"]
    assert worst[140].measure.support().points.max() == 140

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(plain, shortage=-worst[np.inf].value, cost=towns[0.025].value)
