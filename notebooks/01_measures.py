# %% [markdown]
# # 1. Optimisation over measures
#
# You have lost your keys. They are in the hall with probability 0.6, in the kitchen with
# probability 0.3, and otherwise in the garden. Searching a place for $w$ hours misses keys that are
# there with probability $e^{-w}$. You have an hour and a half. **How should you share it out?**
#
# The answer is not a point but a *measure*: so much here, so much there, nowhere less than nothing.
# This book is about finding the best measure for a purpose. It follows
# [Molchanov and Zuyev (2002)](../book/references.bib#molchanov2002), "the paper", whose equation
# numbers we keep. This chapter covers its section 2, and the symbols are listed under
# [Notation](../book/notation.md). Every chapter opens with parameters that you can change.

# %% tags=["parameters"]
chances = [0.6, 0.3, 0.1]  # that the keys are in each place
hours = 1.5  # the total mass

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, brentq

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=4, suppress=True)

# %% [markdown]
# ## The space and the cone
#
# Let $X$ be the set of places where mass may go. It can be any complete separable metric space, but
# think of a finite set or a box in $\mathbb{R}^d$. A *measure* $\mu$ gives each Borel set $B$ a
# finite mass $\mu(B) \ge 0$. A point with mass of its own is an *atom*, and $\delta_x$ is a single
# atom of mass 1 at $x$. On a finite set a measure is a vector of weights, and $\int g\, d\mu$ is a
# dot product. A statement holds *$\mu$-almost everywhere* if the set where it fails has no mass. On
# a finite set, that means at every atom.
#
# Measures can be added, and scaled up or down, but not negated. So they form a *cone*
# $\mathbb{M}$, and not a vector space. That one fact shapes all that follows: where there is no
# mass, mass can only be added.
#
# The difference of two measures is a *signed measure*. It splits in just one way as
# $\eta = \eta^+ - \eta^-$ with the two parts on disjoint sets: what is added, and what is taken
# away. Signed measures do form a vector space, whose norm is the *total variation*
#
# $$ \|\eta\| = \eta^+(X) + \eta^-(X). $$
#
# A *functional* $f$ gives each measure a number, and a map $H$ gives it $k$ more, which must lie in
# a closed convex set $C$. Our problem is
#
# $$ \text{minimise } f(\mu) \ \text{ over } \mu \in \mathbb{M} \ \text{ with } H(\mu) \in C.
# \tag{2.1} $$
#
# In this book $C$ always stands for some equalities and some inequalities:
#
# $$ \begin{aligned} H_i(\mu) &= 0, \quad i = 1, \dots, \ell; \\
# H_j(\mu) &\le 0, \quad j = \ell + 1, \dots, k. \end{aligned} \tag{2.2} $$
#
# For the keys the one constraint is that the hours add up. With $\pi(x)$ the chance that they are
# at $x$, the search fails with probability $f(\mu) = \sum_x \pi(x)\, e^{-\mu(\{x\})}$.

# %%
chance = np.pad(chances, (0, max(3 - len(chances), 0)))  # the picture below needs three places
places = ["hall", "kitchen", "garden"] + [f"room {i + 1}" for i in range(3, len(chance))]


def failure(weights):
    return chance @ np.exp(-weights)


even = np.full(len(places), hours / len(places))
print(f"an even search fails with probability {failure(even):.4f}")

# %% [markdown]
# ## The gradient
#
# Change $\mu$ by a small signed measure $\eta$. We call $f$ *Fréchet differentiable* if the change
# in $f$ is linear in $\eta$, up to an error that is small beside $\|\eta\|$ whatever its shape:
#
# $$ f(\mu + \eta) = f(\mu) + Df(\mu)[\eta] + o(\|\eta\|). $$
#
# (The paper's version of this formula omits $f(\mu)$.) In all our examples the bounded linear map
# $Df(\mu)$ is an integral, and we assume the same of the constraints:
#
# $$ \begin{aligned} Df(\mu)[\eta] &= \int d_f(x, \mu)\, \eta(dx), \\
# DH(\mu)[\eta] &= \int h(x, \mu)\, \eta(dx). \end{aligned} \tag{2.3} $$
#
# The function $d_f(\cdot, \mu)$ on $X$ is the *gradient*. To see what it means, take
# $\eta = t \delta_x$: then $d_f(x, \mu)$ is the rate at which $f$ changes as mass is added at $x$.
# That is also how we shall derive every gradient. For the keys it is $-\pi(x)\, e^{-\mu(\{x\})}$.
#
# The library knows this functional, as [coverage](07_coverage.ipynb) by discs of radius zero.

# %%
f = ms.UncoveredVolume(points=range(len(places)), radius=0, demand=chance)
by_adding = [(failure(even + 1e-8 * atom) - failure(even)) / 1e-8 for atom in np.eye(len(even))]
print("by the formula:", -chance * np.exp(-even))
print("by adding mass:", np.array(by_adding))
print("the library:   ", f.gradient(even))

# %% [markdown]
# ## With only the mass fixed
#
# The gradient is lowest in the likeliest place, so a minute moved there from elsewhere gains more
# than it loses. Such a move exists whenever *some mass sits where the gradient is not lowest*. At a
# minimum, then, there is a number $u$ with
#
# $$ \begin{cases} d_f(x, \mu) = u & \mu\text{-almost everywhere}, \\
# d_f(x, \mu) \ge u & \text{for all } x \in X. \end{cases} \tag{2.6} $$
#
# This is the paper's Example 2.1, and for the keys we can solve it. A place that is searched has
# $\pi(x)\, e^{-\mu(\{x\})} = -u$, a place with $\pi(x) \le -u$ is left alone, and $u$ is whatever
# makes the hours add up.


# %%
def shares(level):
    return np.log(np.maximum(chance / -level, 1))


level = brentq(lambda u: shares(u).sum() - hours, -chance.max(), -1e-300, xtol=1e-300)
best = ms.minimize(f, mass=hours, tol=1e-10)
print("by hand:    ", shares(level), f" u = {level:.4f}")
print("the library:", best.measure.weights, f" u = {best.multipliers[0]:.4f}")

# %% [markdown]
# The ways to share time among three places form a triangle, whose corners put all of it in one
# place. (Any further places keep their optimal time.) On the right is the picture that we shall
# draw for every problem: the measure above its gradient, which rests on the level $u$ wherever
# there is mass.

# %% tags=["hide-input"]
figure, ax = plt.subplot_mosaic("AB;AC", figsize=(8.5, 3.8))
corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
splits = np.array([(i, j, 40 - i - j) for i in range(41) for j in range(41 - i)]) / 40
three, others = np.split(best.measure.weights, [3])
values = [failure(np.r_[three.sum() * split, others]) for split in splits]
contours = ax["A"].tricontourf(*(splits @ corners).T, values, 16, cmap="Blues")
figure.colorbar(contours, ax=ax["A"], label="chance of failing", shrink=0.8)
ax["A"].plot(*(three / (three.sum() or np.nan) @ corners), "o", color="C1", clip_on=False)
for place, corner in zip(places, corners, strict=False):
    ax["A"].text(corner[0], corner[1] + (0.03 if corner[1] else -0.08), place, ha="center")
ax["A"].set(aspect="equal")
ax["A"].set_axis_off()
for panel in best.plot(ax=[ax["B"], ax["C"]]):
    panel.set(xticks=range(len(places)), xticklabels=places, xlabel="")
plt.show()

# %% [markdown]
# With the default chances the minimum lies on an edge of the triangle. The garden gets no time at
# all, because its gradient stays above the level. Optimal measures often ignore most of their space
# in this way, and fast methods live on that.
#
# ## With more constraints
#
# Each constraint bends the flat level by a multiple of its own gradient $h_i$. The total mass is
# the case $h = 1$.
#
# **Theorem 2.1.** Let $\mu$ be a regular local minimum of $f$ under (2.2). Then there are
# *multipliers* $u_1, \dots, u_k$ such that
#
# $$ \begin{cases} d_f(x, \mu) = \sum_i u_i\, h_i(x, \mu) & \mu\text{-almost everywhere}, \\
# d_f(x, \mu) \ge \sum_i u_i\, h_i(x, \mu) & \text{for all } x \in X. \end{cases} \tag{2.5} $$
#
# The multiplier of an inequality is at most zero, and is zero if the inequality is slack.
#
# *Proof, for linear constraints on a finite set.* This case needs no regularity. Write $g$ for the
# gradient, and $\mathcal{K}$ for the set of functions that (2.5) allows it to be. Those are the
# sums, with coefficients that are not negative, of finitely many functions:
#
# - $h_i$ and $-h_i$, for each equality;
# - $-h_j$, for each inequality that binds;
# - the indicator of each point that has no mass.
#
# A cone with finitely many generators is convex and closed. So if $g$ lies outside $\mathcal{K}$, a
# hyperplane separates them: there is a vector $\eta$ with $\int g\, d\eta < 0$, and
# $\int \varphi\, d\eta \ge 0$ for each generator $\varphi$. Read that for the three kinds in turn.
# The step $\eta$ keeps the equalities, does not raise a binding inequality, and takes nothing from
# an empty point. The other inequalities and the atoms have room to spare, so $\mu + t \eta$ is
# feasible for small $t > 0$. But $f(\mu + t \eta) = f(\mu) + t \int g\, d\eta + o(t) < f(\mu)$, and
# $\mu$ was no local minimum. $\square$
#
# ### What the general case needs
#
# The proof used two gifts. Linear constraints let us follow $\eta$ in a straight line, where a
# curved one would be left at once. And finitely many points made $\mathcal{K}$ closed. Both can be
# replaced by the *regularity* condition of [Robinson (1976)](../book/references.bib#robinson1976),
# which says that the constraints leave room to move. The paper states it so: the $h_i$ of the
# equalities are linearly independent, and some $\eta$ has
#
# $$ \begin{cases} \int h_i(x, \mu)\, \eta(dx) = 0 & \text{for each equality}, \\
# \int h_j(x, \mu)\, \eta(dx) < 0 & \text{for each binding inequality}. \end{cases} \tag{2.4} $$
#
# The room must lie *inside the cone*. That is, $\mu + \eta \ge 0$ in (2.4), and steps that stay in
# the cone must be able to push the equalities' values in every direction. Independence alone does
# not give that, as Exercise 3 shows. The general proof is in
# [Molchanov and Zuyev (2000)](../book/references.bib#molchanov2000a).
#
# ### Multipliers are prices
#
# Suppose that the hall is available for only a fifth of the time. The level is now lower in the
# hall than elsewhere, and the gradient again rests on it.

# %%
in_hall = np.eye(len(places))[0]


def search(limit):
    return ms.minimize(f, hours, constraints=LinearConstraint(in_hall, ub=limit), tol=1e-10)


limited = search(hours / 5)
u_mass, u_hall = limited.multipliers
excess = limited.gradient - (u_mass + u_hall * in_hall)
print("hours:   ", limited.measure.weights)
print("gradient:", limited.gradient)
print("level:   ", u_mass + u_hall * in_hall)

# %% [markdown]
# Ease a constraint a little. The optimum moves by some $\eta$ on its atoms, and there (2.5) gives
# $\int g\, d\eta = \sum_i u_i \int h_i\, d\eta$. So $u_i$ is a price: the rate at which the minimum
# changes with the $i$-th bound.

# %%
rate = (search(hours / 5 + 1e-4).value - search(hours / 5 - 1e-4).value) / 2e-4
print(f"the hall's multiplier is {u_hall:.4f}; solving again gives the rate {rate:.4f}")

# %% [markdown]
# ## A proof with every answer
#
# Theorem 2.1 is only a necessary condition. But a convex functional lies above its tangent:
# $f(\nu) \ge f(\mu) + \int g\, d(\nu - \mu)$. Minimise both sides over the feasible $\nu$, and we
# find that $f(\mu)$ exceeds the minimum $f^*$ by no more than the *gap*
#
# $$ G(\mu) = \int g\, d\mu - \min_{\nu\ \text{feasible}} \int g\, d\nu. $$
#
# We can compute it without knowing $f^*$. With only the mass $a$ fixed, the second term is
# $a \min g$, so the gap is zero just when (2.6) holds. Every result of the library carries its gap,
# and is *certified* when the problem is convex and the gap is small.

# %%
gap = even @ f.gradient(even) - hours * f.gradient(even).min()
print(f"the even search loses {failure(even) - best.value:.4f}; its gap is {gap:.4f}")
print("the optimum is", best.status)

# %% [markdown]
# ## The answer
#
# Search the likeliest place until it is no more promising than the next, then search both, and so
# on. Stop when time runs out, even if some place has not been visited.

# %%
for place, weight in zip(places, best.measure.weights, strict=True):
    print(f"{place:>8}: {60 * weight:3.0f} minutes")

# %% [markdown]
# Most functionals allow no solution by hand, so we need to move mass downhill step by step. The
# [next chapter](02_steepest_direction.ipynb) finds the best step.
#
# ## Exercises
#
# **1.** How many hours must you have before the least likely place is worth a visit?

# %% [markdown] tags=["solution"]
# *Solution.* It joins when the level reaches $-\pi_{\min}$. By then each other place has had
# $\log(\pi(x) / \pi_{\min})$ hours.

# %% tags=["solution"]
least = chance[chance > 0].min()
needed = shares(-least).sum()
visited = [len(ms.minimize(f, needed * share + 1e-3).measure.table()) for share in (0.95, 1.05)]
print(f"{needed:.3f} hours; places searched just before and after: {visited}")

# %% [markdown]
# **2.** The hall is cluttered, and searching it goes three times as slowly. Find the new
# gradient, and the best search.

# %% [markdown] tags=["solution"]
# *Solution.* With a speed $v(x)$, the gradient is $-\pi(x)\, v(x)\, e^{-v(x) \mu(\{x\})}$. So a
# place joins the search in the order of $\pi v$, and (2.6) can again be solved for the hours.

# %% tags=["solution"]
speed = np.where(np.array(places) == "hall", 1 / 3, 1)
slow = ms.Composite(range(len(places)), np.diag(speed), ms.losses.Exp(chance))
cluttered = ms.minimize(slow, hours, tol=1e-10)
by_hand = np.log(np.maximum(chance * speed / -cluttered.multipliers[0], 1)) / speed
print(by_hand, cluttered.measure.weights)

# %% [markdown]
# **3.** On $X = [0, 1]$, minimise $-\int x\, d\mu$ with $\mu(X) = 1$ and $\int x^2\, d\mu = 0$.
# Show that no multipliers exist, although $1$ and $x^2$ are linearly independent. What becomes of
# them on finer and finer grids?

# %% [markdown] tags=["solution"]
# *Solution.* Only $\delta_0$ is feasible, so it is the minimum. Equality at the atom gives
# $u_1 = 0$, and then (2.5) asks for $-x \ge u_2 x^2$, or $u_2 \le -1 / x$, at every $x > 0$. A grid
# has such a number, as our proof promised, but it runs off as the mesh shrinks. Regularity fails
# because no step inside the cone can make $\int x^2\, d\mu$ negative.

# %% tags=["solution"]
for mesh in (0.1, 0.01, 0.001):
    x = ms.grid((0, 1), mesh=mesh)
    print(f"mesh {mesh}: u2 must be at most {np.min(-x[1:] / x[1:] ** 2):.0f}")

# %% tags=["checks"]
assert np.isclose(f.value(even), failure(even))
assert np.allclose(f.gradient(even), [by_adding, -chance * np.exp(-even)], atol=1e-6)
assert np.allclose(best.measure.weights, shares(level), atol=1e-6)
assert np.isclose(best.multipliers[0], level)
assert u_hall <= 0 and search(2 * hours).multipliers[1] == 0
assert excess.min() > -1e-8 and np.abs(excess[limited.measure.weights > 0]).max() < 1e-6
assert np.isclose(rate, u_hall, atol=1e-4)
assert best.certified and best.gap < 1e-9 and failure(even) - best.value <= gap + 1e-12
assert visited[1] == np.count_nonzero(chance) and (needed == 0 or visited[0] < visited[1])
assert np.allclose(by_hand, cluttered.measure.weights, atol=1e-6)

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best)
