# %% [markdown]
# # 2. The steepest direction
#
# A measure is not yet optimal, and we may move a little of its mass. **Which mass should go, and
# where to?** In a vector space the answer is "against the gradient". Here that would drive weights
# below zero and change the total. Section 4 of the paper finds what to do instead.

# %% tags=["parameters"]
epsilon = 0.5  # the total variation of the step
trials = 200  # random cases on which Corollary 4.2 is checked
seed = 0

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=4, suppress=True)

# %% [markdown]
# ## The problem
#
# Write $g$ for the gradient at $\mu$. A step $\eta$ changes $f$ by about its *slope*,
#
# $$ Df(\mu)[\eta] = \int g(x)\, \eta(dx). \tag{4.1} $$
#
# From here on the constraints are linear equalities,
#
# $$ \int h_i\, d\mu = a_i, \quad i = 1, \dots, k. \tag{4.2} $$
#
# A step is *admissible* if $\mu + \eta \ge 0$ and $\int h_i\, d\eta = 0$ for each $i$. The
# *steepest* step of size $\varepsilon$ is the admissible one with $\|\eta\| \le \varepsilon$ whose
# slope is least. All of this is linear in the pair $(\eta^+, \eta^-)$, so on a grid it is a
# **linear program**: a linear function to be minimised under linear equalities and inequalities. A
# general solver can do that, slowly and with no insight. We shall find the answer by thought, and
# use the solver to check it.


# %%
def by_program(epsilon, weights, gradient, h):
    program = linprog(
        np.r_[gradient, -gradient],  # the unknowns are the mass added, then the mass removed
        A_ub=np.ones((1, 2 * len(weights))),
        b_ub=[epsilon],
        A_eq=np.hstack([h, -h]),
        b_eq=np.zeros(len(h)),
        bounds=[(0, None)] * len(weights) + [(0, weight) for weight in weights],
    )
    added, removed = np.split(program.x, 2)
    return added - removed


# %% [markdown]
# Our example is the uniform measure on 21 points. Its gradient comes from a
# [design problem](04_design.ipynb), but here it is just a list of 21 numbers, which the figure
# below shows. Nothing in this chapter depends on where they come from.

# %%
x = ms.grid((0, 1), mesh=0.05)
f = ms.DOptimality(np.column_stack([x**0, x, np.exp(-4 * x)]), x)
weights = np.full(len(x), 1 / len(x))
gradient = f.gradient(weights)

# %% [markdown]
# ## Corollary 4.2
#
# Let the only constraint be the total mass, $\mu(X) = a$. Then a step adds as much as it removes,
# up to $\varepsilon / 2$ each. Added mass costs least at a minimum of $g$, and nothing limits how
# much a point can take. Removed mass saves most at the maximum of $g$, but a point can give only
# what it has. So we lower a threshold from the top, until enough mass lies above it.
#
# To say that exactly, write $M(p) = \{x : g(x) \ge p\}$ for the set where the gradient is at least
# $p$. On a grid, let $p$ range over the values that $g$ takes, and infinity. As $p$ comes down
# through them, $M(p)$ gains points, and at some stage its mass reaches $\varepsilon / 2$. The paper
# names the value of $p$ just before that stage, and the one at it:
#
# $$ t_\varepsilon = \inf\{p : \mu(M(p)) < \varepsilon / 2\}, \tag{4.3} $$
#
# $$ s_\varepsilon = \sup\{p : \mu(M(p)) \ge \varepsilon / 2\}. \tag{4.4} $$
#
# So $M(t_\varepsilon) = \{g > s_\varepsilon\}$ holds too little, and the points with $g =
# s_\varepsilon$ can make up the rest. We write $\mu|_B$ for the part of $\mu$ in a set $B$.
#
# **Corollary 4.2.** Let $g$ be bounded and attain its minimum, and let $s = \max(s_\varepsilon,
# \min g)$. A steepest step removes
#
# $$ \eta^- = \mu|_{\{g > s\}} + \delta\, \mu|_{\{g = s\}}, $$
#
# and adds the same mass at the minima of $g$. If $s > \min g$, the fraction $\delta \in [0, 1]$
# makes that mass $\varepsilon / 2$. If $s = \min g$, then $\delta = 0$, and only what lies off the
# minima moves.
#
# *Proof.* Such a $\delta$ exists, since $\mu\{g > s\} \le \varepsilon / 2 \le \mu\{g \ge s\}$.
# Adding a constant to $g$ changes no slope, so let $\min g = 0$. Any admissible step has $\eta^-
# \le \mu$ and $\eta^-(X) \le \varepsilon / 2$. Write $(\cdot)_+$ for the positive part. As $g \le
# s + (g - s)_+$, the step's slope is
#
# $$ \begin{aligned} \int g\, d\eta &\ge 0 - s\, \eta^-(X) - \int (g - s)_+\, d\eta^- \\ &\ge -s\,
# \frac{\varepsilon}{2} - \int (g - s)_+\, d\mu. \end{aligned} $$
#
# Our step makes each inequality an equality. It adds only where $g = 0$, and removes only where $g
# \ge s$. It removes $\varepsilon / 2$ unless $s = 0$, and everything where $g > s$. $\square$
#
# Here are the two thresholds, straight from their definitions.


# %%
def thresholds(epsilon, weights, gradient):
    p = np.r_[np.unique(gradient), np.inf]
    mass = np.array([weights[gradient >= each].sum() for each in p])
    return p[mass < epsilon / 2].min(), p[mass >= epsilon / 2].max(initial=-np.inf)


t, s = thresholds(epsilon, weights, gradient)
print(f"t = {t:.4f}, s = {s:.4f}")

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), width_ratios=[3, 2])
left.plot(x, gradient, color="0.7", zorder=1)
for chosen, style, label in [
    (gradient > s, "C3o", "gives all"),
    (gradient == s, "C1D", "gives a fraction"),
    (gradient < s, "C0.", "gives nothing"),
]:
    left.plot(x[chosen], gradient[chosen], style, label=label)
left.set(xlabel="x", ylabel="gradient")
values = np.unique(gradient)
near = values[max(np.searchsorted(values, s) - 2, 0) :][:5]
right.step([weights[gradient >= p].sum() for p in near], near, "C0o-", where="post", markersize=3)
right.axvline(epsilon / 2, color="C2", linewidth=1, label=r"$\varepsilon / 2$")
right.set(xlabel=r"$\mu(M(p))$", ylabel="p, close to the thresholds")
for ax in (left, right):
    ax.axhline(s, color="C6", linestyle="--", linewidth=1, label="$s$" if ax is left else None)
right.axhline(t, color="C6", linestyle=":", linewidth=1, label="$t$")
left.figure.legend(loc="outside upper center", ncols=6)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The gradient at 21 points, marked by what each point gives, and a close view of the mass
# above a falling threshold. That mass is a staircase. It is still short of $\varepsilon / 2$ at $p
# = t$, and jumps across $\varepsilon / 2$ at $p = s$.

# %% [markdown]
# In code, the corollary is the paper's procedure `take.step`. We try it on three awkward cases: all
# the mass on one atom but for a little, a tie at the threshold, and a measure that is already
# optimal and must not move.


# %%
def take_step(epsilon, weights, gradient):
    s = max(thresholds(epsilon, weights, gradient)[1], gradient.min())
    removed = np.where(gradient > s, weights, 0)
    if s > gradient.min():
        at_threshold = np.where(gradient == s, weights, 0)
        removed += at_threshold * (epsilon / 2 - removed.sum()) / at_threshold.sum()
    lowest = gradient == gradient.min()
    return weights - removed + removed.sum() * lowest / lowest.sum()


cases = {
    "a heavy atom on top": (0.2, np.array([0.1, 0.9]), np.array([0, 1])),
    "a tie": (0.5, np.array([0.1, 0.2, 0.4, 0.3]), np.array([3, 2, 2, 0])),
    "an optimum": (0.2, np.array([0.5, 0.5, 0]), np.array([0, 0, 1])),
}
for name, case in cases.items():
    print(f"{name:>19}: {case[1]} -> {take_step(*case)}")
step = take_step(epsilon, weights, gradient) - weights


# %% tags=["hide-input"]
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4))


def show(size):
    change = take_step(size, weights, gradient) - weights
    top.clear(), bottom.clear()
    top.plot(x, gradient, ".-", color="0.6")
    top.plot(x[change < 0], gradient[change < 0], "C3o")
    top.axhline(max(thresholds(size, weights, gradient)[1], gradient.min()), c="C6", ls="--")
    top.set(ylabel="gradient", title=rf"$\varepsilon$ = {size:.2f}, slope {gradient @ change:.2f}")
    bottom.bar(x, change, 0.03, color=np.where(change > 0, "C2", "C3"))
    bottom.set(xlabel="x", ylabel="change in mass", ylim=(-0.1, 1))


plots.film(figure, show, np.linspace(0.25, 2, 8))

# %% [markdown] tags=["caption"]
# *Figure.* The steepest step as its size grows: the gradient with the dashed threshold $s$, above
# the mass that is added and removed. The red points give mass, and all of it goes to the minimum of
# the gradient. Each further unit is taken from lower down, and gains less.

# %% [markdown]
# Only the *order* of the gradient's values matters, so one sort finds the step. This is quite
# unlike the steepest descent of ordinary calculus, which changes every coordinate in proportion to
# its slope. The difference comes from the norm. The Euclidean norm makes many small changes cheap,
# while the total variation charges the same for a unit of mass however it is split, so all of it
# goes to the best place.
#
# Now we test it, against the linear program and against the library. The gradients are small whole
# numbers, so that ties are common, and some points are empty.

# %%
rng = np.random.default_rng(seed)
is_steepest = is_the_librarys = 0
for _ in range(trials):
    w, g = rng.random(12) * (rng.random(12) < 0.7), rng.integers(-3, 4, 12)
    size = rng.uniform(0, 8)
    moved = take_step(size, w, g)
    is_steepest += np.isclose(g @ (moved - w), g @ by_program(size, w, g, np.ones((1, 12))))
    is_the_librarys += np.allclose(moved, ms.take_step(size, w, g))
print(f"of {trials} steps, {is_steepest} are steepest, and {is_the_librarys} are the library's")

# %% [markdown]
# *Remark.* The paper writes the two sets of the corollary as $M(t_\varepsilon)$ and
# $M(s_\varepsilon) \setminus M(t_\varepsilon)$. On a grid, with $p$ among the values of $g$, those
# are exactly our two sets, and its proof shows that this is what is meant. But it does not say
# where $p$ ranges. If $p$ ranged over all real numbers, (4.3) and (4.4) would define the same
# number, and the second set would be empty. Our wording needs only $s_\varepsilon$, which is the
# same under both readings, and so it holds on a continuum too.
#
# ## With more constraints
#
# With more constraints the added mass cannot all go to one point, since that might upset, say, the
# mean. But it needs only a few. The paper draws its corollary from this more general result.
#
# **Theorem 4.1.** Let $X$ be compact, let $g$ and the $h_i$ be continuous, and let the total mass
# be one of the $k$ constraints (4.2). Then a steepest step exists, and one can be chosen that adds
# at most $k$ atoms. What it removes is a convex combination of at most $k + 1$ restrictions of
# $\mu$ to sets.
#
# *Proof, on a finite set.* The admissible steps of size at most $\varepsilon$ form a closed and
# bounded set, on which the slope is continuous, so a steepest one exists. We now hold one half of
# it still, and simplify the other.
#
# With $\eta^-$ fixed, $\eta^+$ ranges over the measures with $k$ given integrals. If it has more
# than $k$ atoms, then $k$ equations leave some shift of mass among those atoms free, in either
# direction. One direction does not raise the slope, and we follow it until an atom is empty.
# Repeating this leaves at most $k$ atoms.
#
# With $\eta^+$ fixed, $\eta^-$ ranges over $0 \le \eta^- \le \mu$. If more than $k$ points give
# only a fraction of their mass, the same shift makes one of them give all or nothing. So at most
# $k$ fractions remain. For each number $r$ between 0 and 1, take the set of points that give more
# than the fraction $r$. There are at most $k + 1$ different such sets, and $\eta^-$ is the mean
# over $r$ of the restrictions of $\mu$ to them. $\square$
#
# On a compact space, existence follows as in [chapter 9](09_duality.ipynb), and the two counts
# from the description of extreme points by [Winkler (1988)](../book/references.bib#winkler1988).
#
# Let us hold the barycentre as well as the mass, so that $k = 2$.

# %%
h = np.array([x**0, x])
balanced = ms.steepest_direction(weights, gradient, epsilon, h)
judged = by_program(epsilon, weights, gradient, h)
print(f"slope with the mass fixed: {gradient @ step:.4f}")
print(
    f"with the barycentre too: {gradient @ balanced:.4f}; the program has {gradient @ judged:.4f}"
)

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7, 2.6))
ax.bar(x, balanced, 0.03, color=np.where(balanced > 0, "C2", "C3"))
ax.set(xlabel="x", ylabel="change in mass")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The steepest step that keeps both the mass and the barycentre, as bars of mass added and
# removed. It adds two atoms, as Theorem 4.1 allows for two constraints.

# %% [markdown]
# To keep the balance, the added mass is split between two points, and the step is less steep.
#
# The paper does not ask that the mass be among the constraints, but the count of $k$ atoms needs
# it. The size of the step is one more linear condition on $\eta^+$, which comes free only if the
# mass is already among the constraints. For a counterexample let $k = 1$, with $\int x\, d\mu = 0$
# on the two points $\pm 1$. Start from nothing, and let more mass be good everywhere. No single
# atom is admissible, but a pair goes downhill.

# %%
both = by_program(1, np.zeros(2), np.array([-1, -1]), np.array([[-1, 1]]))
print("the only steepest step has two atoms:", both)

# %% [markdown]
# ## The answer
#
# Take mass from the top of the gradient and put it at the bottom. With only the mass fixed that is
# a sort, and with more constraints it is a linear program whose solution touches few new points.
# The [next chapter](03_algorithms.ipynb) repeats the step until it arrives.
#
# ## Exercises
#
# **1.** Take the uniform measure on a fine grid in $[0, 1]$, and $\varepsilon = 1/2$. Find the
# threshold $s$ and the fraction $\delta$ for the gradient $g(x) = \min(x, 1/2)$. Why is the
# fraction needed even on the continuum?

# %% [markdown] tags=["solution"]
# *Solution.* The gradient has a plateau at $s = 1/2$, which holds half of the mass. A quarter must
# move, so $\delta = 1/2$. No threshold alone could remove a quarter, however fine the grid.

# %% tags=["solution"]
nodes, uniform = np.linspace(0, 1, 1000), np.full(1000, 0.001)
fraction = 1 - take_step(0.5, uniform, np.minimum(nodes, 0.5))[-1] / uniform[-1]
print(f"each point of the plateau gives the fraction {fraction:.3f}")

# %% [markdown]
# **2.** Draw the steepest slope as a function of $\varepsilon$. Why is it convex, and what is its
# least value?

# %% [markdown] tags=["solution"]
# *Solution.* Each further bit of mass comes from where the gradient is lower, and so saves less.
# Once all of the mass has moved, the step is $a \delta_{x_0} - \mu$ for a minimiser $x_0$, and its
# slope is minus the gap.

# %% tags=["solution"]
sizes = np.linspace(0.01, 2.5, 100)
slopes = np.array([gradient @ (take_step(size, weights, gradient) - weights) for size in sizes])
gap = gradient @ weights - gradient.min()
_, ax = plt.subplots(figsize=(7, 2.6))
ax.plot(sizes, slopes, label="steepest slope")
ax.axhline(-gap, color="C6", linestyle="--", linewidth=1, label="minus the gap")
ax.set(xlabel="size of the step", ylabel="slope")
ax.legend()
plt.show()

# %% [markdown] tags=["solution", "caption"]
# *Figure.* The steepest slope against the size of the step. It is convex, and ends at minus the gap
# once all the mass has moved.

# %% [markdown]
# **3.** "Steepest" depends on the norm. Find the steepest step that keeps the mass when size is
# measured by $\sum_x \eta(x)^2 / \mu(x)$ instead. What can that step never do?

# %% [markdown] tags=["solution"]
# *Solution.* Let $\bar g$ be the mean of $g$ under $\mu$. The slope is the sum of the products of
# $(g - \bar g) \sqrt\mu$ and $\eta / \sqrt\mu$. By Cauchy and Schwarz it is least when $\eta$ is a
# multiple of $-(g - \bar g)\, \mu$. This *multiplicative* step can never start an atom where there
# is none. We shall meet it again as the EM algorithm, and [chapter 14](14_methods.ipynb) compares
# the geometries.

# %% tags=["solution"]
centred = gradient - np.average(gradient, weights=weights)
rivals = rng.normal(size=(1000, len(x)))
steps = np.vstack([-centred * weights, rivals - rivals.mean(axis=1, keepdims=True)])
per_size = steps @ gradient / np.sqrt(np.sum(steps**2 / weights, axis=1))
print(f"slope per size: {per_size[0]:.3f}; the best of 1,000 others has {per_size[1:].min():.3f}")

# %% [markdown]
# **4.** Model this one yourself. A fund has equal holdings in five assets, whose expected returns
# are 1%, 2%, 4%, 7% and 9% and whose risks are 1, 2, 3, 6 and 10. It may sell a tenth of its value
# and buy as much, and its mean risk must not change. Which trade raises the expected return most,
# and how many assets does it buy?

# %% [markdown] tags=["solution"]
# *Solution.* The holdings are a measure, the gradient is minus the return, and selling a tenth is a
# step with $\varepsilon = 0.2$. There are two constraints, so by Theorem 4.1 at most two assets
# need be bought.

# %% tags=["solution"]
returns, kept = np.array([1.0, 2, 4, 7, 9]), np.array([np.ones(5), [1, 2, 3, 6, 10]])
trade = ms.steepest_direction(np.full(5, 0.2), -returns, 0.2, kept)
print("the trade:", trade.round(4) + 0, f"raises the return by {returns @ trade:.3f} points")

# %% [markdown]
# ## Notes
#
# Theorem 4.1 and Corollary 4.2 are the central results of
# [Molchanov and Zuyev (2002)](../book/references.bib#molchanov2002). Earlier algorithms for optimal
# design, those of [Wynn (1970)](../book/references.bib#wynn1970) and
# [Fedorov (1972)](../book/references.bib#fedorov1972), add mass at the lowest point of the gradient
# too, but take it from all the atoms in proportion.
# [Atwood (1973)](../book/references.bib#atwood1973) and
# [Böhning (1986)](../book/references.bib#bohning1986) take it from the one atom where the gradient
# is highest. What the paper adds is the exact steepest step for any size, under any linear
# constraints. The shift of mass in our proof is the usual proof of Carathéodory's theorem, and we
# shall use it again to bound the number of atoms of an optimum. For steepest descent under a
# general norm, see section 9.4 of [Boyd and Vandenberghe (2004)](../book/references.bib#boyd2004).

# %% tags=["checks"]
assert t > s and is_steepest == is_the_librarys == trials
assert np.array_equal(gradient >= t, gradient > s)  # the paper's sets are ours
assert np.isclose(returns @ trade, returns @ by_program(0.2, np.full(5, 0.2), -returns, kept))
assert np.sum(trade > 1e-12) <= 2
assert all(np.allclose(take_step(*case), ms.take_step(*case)) for case in cases.values())
assert np.allclose(h @ balanced, 0, atol=1e-9) and np.sum(balanced > 1e-12) <= 2
assert np.isclose(gradient @ balanced, gradient @ judged)
assert gradient @ step <= gradient @ balanced + 1e-9 and np.allclose(both, [0.5, 0.5])
assert np.isclose(fraction, 0.5)
assert np.isclose(slopes[-1], -gap) and np.diff(slopes, 2).min() > -1e-12
assert per_size.argmin() == 0

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(moved=np.abs(step).sum() / 2, slope=step @ gradient, step=step)
