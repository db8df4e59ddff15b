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
# $$ H_i(\mu) = \int h_i(x)\, \mu(dx) = a_i, \quad i = 1, \dots, k. \tag{4.2} $$
#
# A step is *admissible* if $\mu + \eta \ge 0$ and $\int h_i\, d\eta = 0$ for each $i$. The
# *steepest* step of size $\varepsilon$ is the admissible one with $\|\eta\| \le \varepsilon$ whose
# slope is least. All of this is linear in the pair $(\eta^+, \eta^-)$, so on a grid it is a linear
# program. Here it is, to serve as the judge of what follows.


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
# Our example is the uniform measure on 21 points, with the gradient of a
# [design problem](04_design.ipynb).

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
# To say that exactly, the paper names the sets $M(p) = \{x : g(x) \ge p\}$, and two thresholds:
#
# $$ t_\varepsilon = \inf\{p : \mu(M(p)) < \varepsilon / 2\}, \tag{4.3} $$
#
# $$ s_\varepsilon = \sup\{p : \mu(M(p)) \ge \varepsilon / 2\}. \tag{4.4} $$
#
# **Corollary 4.2, as printed.** A steepest step adds $\varepsilon / 2$ at the global minima of $g$,
# and removes
#
# $$ \eta^- = \mu|_{M(t_\varepsilon)} + \delta\, \mu|_{M(s_\varepsilon) \setminus M(t_\varepsilon)},
# $$
#
# where $\mu|_B$ is the part of $\mu$ in $B$, and $\delta$ makes the total $\varepsilon / 2$.
#
# On a grid, $\mu(M(p))$ is constant on each interval between two neighbouring values of $g$,
# the upper one included. So we can compute both thresholds straight from their definitions.


# %%
def thresholds(epsilon, weights, gradient):
    ends = np.r_[-np.inf, np.unique(gradient), np.inf]
    mass = np.array([weights[gradient >= p].sum() for p in ends[1:]])  # on each interval
    t = ends[:-1][mass < epsilon / 2].min()
    s = ends[1:][mass >= epsilon / 2].max(initial=-np.inf)
    return t, s


t, s = thresholds(epsilon, weights, gradient)
print(f"t = {t:.4f}, s = {s:.4f}")

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(8.5, 3.4), width_ratios=[3, 2])
left.plot(x, gradient, color="0.7", zorder=1)
for chosen, style, label in [
    (gradient > t, "C3o", "above the threshold"),
    (gradient == t, "C1D", "at it"),
    (gradient < t, "C0.", "outside $M(t)$"),
]:
    left.plot(x[chosen], gradient[chosen], style, label=label)
left.set(xlabel="x", ylabel="gradient, or threshold p")
levels = np.linspace(gradient.min() - 0.3, gradient.max() + 0.3, 4000)
right.plot([weights[gradient >= p].sum() for p in levels], levels, "C0")
right.axvline(epsilon / 2, color="C2", linewidth=1, label=r"$\varepsilon / 2$")
right.plot(weights[gradient >= t].sum(), t, "C1D")
right.set(xlabel=r"$\mu(M(p))$")
left.axhline(t, color="C6", linestyle="--", linewidth=1, label="$t = s$")
right.axhline(t, color="C6", linestyle="--", linewidth=1)
left.figure.legend(loc="outside upper center", ncols=5)
plt.show()

# %% [markdown]
# On the right is the mass of $M(p)$, turned on its side. It is a staircase, and the thresholds are
# the height at which it jumps across $\varepsilon / 2$.
#
# ### The two thresholds are one
#
# That is no accident of the grid. For any measure, $\mu(M(p))$ cannot rise as $p$ does. So the $p$
# in (4.4) form a half-line that runs to $-\infty$, and those in (4.3) form the rest of the line.
# Where the first ends the second begins: $s_\varepsilon = t_\varepsilon$.
#
# Hence $M(s_\varepsilon) \setminus M(t_\varepsilon)$ is empty, and $\delta$ has nothing to act on.
# Worse, $M(t_\varepsilon)$ is the intersection of all the $M(p)$ with $p < t_\varepsilon$, so it
# holds *at least* $\varepsilon / 2$. If no mass lies exactly at the threshold, it holds just that
# much and all is well. Otherwise it can hold too much. Let us run the printed formula.


# %%
def printed_step(epsilon, weights, gradient):
    t, s = thresholds(epsilon, weights, gradient)
    removed = np.where(gradient >= t, weights, 0)
    between = np.where((gradient >= s) & (gradient < t), weights, 0)
    if between.any():  # it never is
        removed += between * (epsilon / 2 - removed.sum()) / between.sum()
    lowest = gradient == gradient.min()
    return weights - removed + epsilon / 2 * lowest / lowest.sum()


cases = {
    "our example": (epsilon, weights, gradient),
    "a heavy atom on top": (0.2, np.array([0.1, 0.9]), np.array([0, 1])),
    "a tie": (0.5, np.array([0.1, 0.2, 0.4, 0.3]), np.array([3, 2, 2, 0])),
    "an optimum": (0.2, np.array([0.5, 0.5, 0]), np.array([0, 0, 1])),
}
for name, case in cases.items():
    print(f"{name:>19}: the mass goes from 1 to {printed_step(*case).sum():.4f}")

# %% [markdown]
# The step is not admissible: it loses mass. At an optimum, where all the mass lies on one level of
# the gradient, it throws all of that away.
#
# ### The mended corollary
#
# The idea was right, and only the two sets are wrong. They should be the set *strictly above* the
# threshold, and the level set *at* it.
#
# **Corollary 4.2, mended.** Let $g$ be bounded and attain its minimum, and let
# $t = \max(t_\varepsilon, \min g)$. A steepest step removes
#
# $$ \eta^- = \mu|_{\{g > t\}} + \delta\, \mu|_{\{g = t\}}, $$
#
# and adds the same mass at the minima of $g$. If $t > \min g$, then $\delta \in [0, 1]$ makes that
# mass $\varepsilon / 2$. If $t = \min g$, then $\delta = 0$: only what lies off the minima moves.
#
# *Proof.* Such a $\delta$ exists, since $\mu\{g > t\} \le \varepsilon / 2 \le \mu\{g \ge t\}$.
# Adding a constant to $g$ changes no slope, so let $\min g = 0$. Any admissible step has
# $\eta^- \le \mu$ and $\eta^-(X) \le \varepsilon / 2$. As $g \le t + (g - t)_+$, its slope is
#
# $$ \begin{aligned} \int g\, d\eta^+ - \int g\, d\eta^- &\ge 0 - t\, \eta^-(X) - \int (g - t)_+\,
# d\eta^- \\ &\ge -t\, \frac{\varepsilon}{2} - \int (g - t)_+\, d\mu. \end{aligned} $$
#
# Our step makes each inequality an equality. It adds only where $g = 0$, and removes only where
# $g \ge t$. It removes $\varepsilon / 2$ unless $t = 0$, and everything where $g > t$. $\square$
#
# In code, this is the paper's procedure `take.step`.


# %%
def take_step(epsilon, weights, gradient):
    t = max(thresholds(epsilon, weights, gradient)[0], gradient.min())
    removed = np.where(gradient > t, weights, 0)
    if t > gradient.min():
        at_threshold = np.where(gradient == t, weights, 0)
        removed += at_threshold * (epsilon / 2 - removed.sum()) / at_threshold.sum()
    lowest = gradient == gradient.min()
    return weights - removed + removed.sum() * lowest / lowest.sum()


for name, case in list(cases.items())[1:]:
    print(f"{name:>19}: {case[1]} -> {take_step(*case)}")
step = take_step(epsilon, weights, gradient) - weights


# %% tags=["hide-input"]
def draw(step):
    _, ax = plt.subplots(figsize=(7, 2.6))
    ax.bar(x, np.maximum(step, 0), 0.03, color="C2", label="added")
    ax.bar(x, np.minimum(step, 0), 0.03, color="C3", label="removed")
    ax.axhline(0, color="C6", linewidth=0.8)
    ax.set(xlabel="x", ylabel="change in mass")
    ax.figure.legend(loc="outside upper center", ncols=2)
    plt.show()


draw(step)

# %% [markdown]
# That is the step for our example. Only the *order* of the gradient's values matters.
#
# Now we put it on trial, against the linear program and against the library. The gradients are
# small whole numbers, so that ties are common, and some points are empty.

# %%
rng = np.random.default_rng(seed)
is_steepest = is_the_librarys = printed_keeps_mass = 0
for _ in range(trials):
    w, g = rng.random(12) * (rng.random(12) < 0.7), rng.integers(-3, 4, 12)
    size = rng.uniform(0, 8)
    mended = take_step(size, w, g)
    is_steepest += np.isclose(g @ (mended - w), g @ by_program(size, w, g, np.ones((1, 12))))
    is_the_librarys += np.allclose(mended, ms.take_step(size, w, g))
    printed_keeps_mass += np.isclose(printed_step(size, w, g).sum(), w.sum())
print(f"of {trials} mended steps, {is_steepest} are steepest, {is_the_librarys} are the library's")
print(f"of {trials} printed steps, {printed_keeps_mass} keep the mass")

# %% [markdown]
# ## With more constraints
#
# The paper draws its corollary from a more general result.
#
# **Theorem 4.1.** Suppose that the total mass is one of the $k$ constraints (4.2). Then some
# steepest step adds at most $k$ atoms. What it removes is a convex combination of at most $k + 1$
# restrictions of $\mu$ to sets.
#
# *The idea of the proof* is to hold one half of the step still and improve the other. With $\eta^-$
# fixed, $\eta^+$ ranges over the measures with $k$ given integrals. Suppose that one of those has
# $k + 1$ atoms. Then $k$ equations leave some shift of mass among them free, in either direction.
# One direction does not raise the slope, and we follow it until an atom is empty.
#
# With $\eta^+$ fixed, $\eta^-$ ranges over $0 \le \eta^- \le \mu$. The extreme points of that set
# take each piece of $\mu$ whole or not at all, so they are the restrictions $\mu|_B$. Cutting a
# convex set with $k$ equations makes new extreme points, each a mixture of at most $k + 1$ old
# ones. [Winkler (1988)](../book/references.bib#winkler1988) proves both facts on general spaces.
#
# Let us hold the barycentre as well as the mass, so that $k = 2$.

# %%
h = np.array([x**0, x])
balanced = ms.steepest_direction(weights, gradient, epsilon, h)
judged = by_program(epsilon, weights, gradient, h)
print(f"slope with the mass fixed: {gradient @ step:.4f}")
print(f"with the barycentre too: {gradient @ balanced:.4f}; the judge has {gradient @ judged:.4f}")

# %% tags=["hide-input"]
draw(balanced)

# %% [markdown]
# To keep the balance, the added mass is split between two points, and the step is less steep.
#
# The paper states the theorem without our first sentence, but it is needed. The size of the step is
# one more linear condition on $\eta^+$, which comes free only if the mass is already among the
# constraints. For a counterexample let $k = 1$, with $\int x\, d\mu = 0$ on the two points $\pm 1$.
# Start from nothing, and let more mass be good everywhere. No single atom is admissible, but a pair
# goes downhill.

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
# **1.** The printed formula is right when no mass lies at the threshold, as for a density under a
# gradient with no plateau. Show that its error fades as a grid approaches that case, and that one
# plateau keeps it from fading.

# %% [markdown] tags=["solution"]
# *Solution.* Take the uniform measure on $[0, 1]$ and $\varepsilon = 1/2$. For $g(x) = x$ the error
# is at most one node's mass. For $g(x) = \min(x, 1/2)$ half of the mass lies at the threshold, on
# the continuum too, and the formula removes that half in place of a quarter.

# %% tags=["solution"]
for n in (10, 102, 1002):
    nodes, uniform = np.linspace(0, 1, n), np.full(n, 1 / n)
    lost = [1 - printed_step(0.5, uniform, g).sum() for g in (nodes, np.minimum(nodes, 0.5))]
    print(f"{n:4} nodes: it loses {lost[0]:.4f} on the ramp, {lost[1]:.4f} with the plateau")

# %% [markdown]
# **2.** Draw the steepest slope as a function of $\varepsilon$. Why is it convex, and what is its
# least value?

# %% [markdown] tags=["solution"]
# *Solution.* Each further bit of mass comes from a lower level, and so saves less. Once all of the
# mass has moved, the step is $a \delta_{x_0} - \mu$ for a minimiser $x_0$, and its slope is minus
# the gap.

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

# %% [markdown]
# **3.** "Steepest" depends on the norm. Find the steepest step that keeps the mass when size is
# measured by $\sum_x \eta(x)^2 / \mu(x)$ instead. What can that step never do?

# %% [markdown] tags=["solution"]
# *Solution.* Let $\bar g$ be the mean of $g$ under $\mu$. The slope is the sum of the products of
# $(g - \bar g) \sqrt\mu$ and $\eta / \sqrt\mu$. By Cauchy and Schwarz it is least when $\eta$ is a
# multiple of $-(g - \bar g)\, \mu$. This *multiplicative* step can never start an atom where there
# is none. We shall meet it again as the EM algorithm.

# %% tags=["solution"]
centred = gradient - np.average(gradient, weights=weights)
rivals = rng.normal(size=(1000, len(x)))
steps = np.vstack([-centred * weights, rivals - rivals.mean(axis=1, keepdims=True)])
per_size = steps @ gradient / np.sqrt(np.sum(steps**2 / weights, axis=1))
print(f"slope per size: {per_size[0]:.3f}; the best of 1,000 others has {per_size[1:].min():.3f}")

# %% tags=["checks"]
assert t == s and is_steepest == is_the_librarys == trials and printed_keeps_mass == 0
assert all(printed_step(*case).sum() < 0.9 for case in list(cases.values())[1:])
assert all(np.allclose(take_step(*case), ms.take_step(*case)) for case in cases.values())
assert np.allclose(h @ balanced, 0, atol=1e-9) and np.sum(balanced > 1e-12) <= 2
assert np.isclose(gradient @ balanced, gradient @ judged)
assert gradient @ step <= gradient @ balanced + 1e-9 and np.allclose(both, [0.5, 0.5])
assert lost[0] < 1e-3 and np.isclose(lost[1], 0.25)
assert np.isclose(slopes[-1], -gap) and np.diff(slopes, 2).min() > -1e-12
assert per_size.argmin() == 0

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(moved=np.abs(step).sum() / 2, slope=step @ gradient, step=step)
