# %% [markdown]
# # Optimisation over measures
#
# You have lost your keys. They are in the hall with probability 0.6, in the kitchen with
# probability 0.3, and otherwise in the garden. Searching a place for $w$ hours misses keys that are
# there with probability $e^{-w}$. You have an hour and a half. **How should you share it out?**
#
# The answer is not a point but a *measure*: so much here, so much there, nowhere less than nothing.
# This book is about finding the best measure for a purpose. It follows Molchanov and Zuyev (2002),
# whose equation numbers we keep, and this chapter covers their section 2.

# %% tags=["parameters"]
chances = [0.6, 0.3, 0.1]  # that the keys are in each of the three places
hours = 1.5  # the total mass

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, brentq

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=4, suppress=True)

# %% [markdown]
# ## The cone
#
# On a finite set $X$ a measure $\mu$ is a weight $\mu(\{x\}) \ge 0$ at each point. The points with
# positive weight are its *atoms*, and together they are its *support*. Measures can be added and
# scaled up or down, but not negated, so they form a cone and not a vector space. That one fact
# shapes everything that follows: where there is no mass, mass can only be added.
#
# A *functional* gives each measure a number. Ours is the chance that the search fails,
#
# $$ f(\mu) = \sum_x p(x)\, e^{-\mu(\{x\})}. $$
#
# It is the coverage functional of [chapter 7](07_coverage.ipynb), with a radius of zero.

# %%
places = ["hall", "kitchen", "garden"]
f = ms.UncoveredVolume(points=[0, 1, 2], radius=0, demand=chances)
even = np.full(3, hours / 3)
print(f"an even search fails with probability {f.value(even):.4f}")

# %% [markdown]
# ## The gradient
#
# Change $\mu$ by a small signed measure $\eta$. To first order, $f$ changes by an integral:
#
# $$ f(\mu + \eta) = f(\mu) + \int d_f(x, \mu)\, \eta(dx) + o(\|\eta\|). $$
#
# Here $\|\eta\|$ is the total variation, the mass added plus the mass removed. (The paper's version
# of this formula omits $f(\mu)$.) The function $d_f(\cdot, \mu)$ of (2.3) is the *gradient*. It is
# a function on $X$, and tells us what one more unit of mass at $x$ would do. For the keys it is
# $-p(x)\, e^{-\mu(\{x\})}$, and a finite difference agrees.

# %%
assert np.allclose(f.gradient(even), -np.array(chances) * np.exp(-even))
assert ms.check_gradient(f, even) < 1e-7
print("gradient of the even search:", f.gradient(even))

# %% [markdown]
# The gradient is lowest in the likeliest place, so a minute moved there from elsewhere gains more
# than it loses. Such a move exists whenever *some mass sits where the gradient is not lowest*. At a
# minimum, then, there is a number $u$ with
#
# $$ d_f(x, \mu) = u \ \text{ on the support of } \mu, \qquad d_f(x, \mu) \ge u \ \text{
# everywhere}. $$
#
# This is Example 2.1, equation (2.6). For the keys we can solve it by hand. A place that is
# searched has $p(x)\, e^{-\mu(\{x\})} = -u$, a place with $p(x) \le -u$ is left alone, and $u$ is
# whatever makes the hours add up.


# %%
def shares(level):
    return np.log(np.maximum(np.array(chances) / -level, 1))


level = brentq(lambda u: shares(u).sum() - hours, -max(chances), -1e-300, xtol=1e-300)
best = ms.minimize(f, mass=hours, tol=1e-10)

assert np.allclose(best.measure.weights, shares(level), atol=1e-6)
assert np.isclose(best.multipliers[0], level)
print("hours:", best.measure.weights, f"  u = {level:.4f}  f = {best.value:.4f}")

# %% [markdown]
# With three places we can see the whole problem. The measures of a given mass form a triangle,
# whose corners put all of it in one place. On the right is the picture that we shall draw for every
# problem: the measure above its gradient, which rests on the level $u$ wherever there is mass.

# %%
figure, ax = plt.subplot_mosaic("AB;AC", figsize=(8.5, 3.8))
corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
splits = np.array([(i, j, 40 - i - j) for i in range(41) for j in range(41 - i)]) / 40
values = [f.value(hours * split) for split in splits]
contours = ax["A"].tricontourf(*(splits @ corners).T, values, 16, cmap="Blues")
figure.colorbar(contours, ax=ax["A"], label="chance of failing", shrink=0.8)
ax["A"].plot(*(best.measure.weights / hours @ corners), "o", color="C1", clip_on=False)
for place, corner in zip(places, corners, strict=True):
    ax["A"].text(corner[0], corner[1] + (0.03 if corner[1] else -0.08), place, ha="center")
ax["A"].set(aspect="equal")
ax["A"].set_axis_off()
for panel in best.plot(ax=[ax["B"], ax["C"]]):
    panel.set(xticks=range(3), xticklabels=places, xlabel="")
plt.show()

# %% [markdown]
# With the chances above, the minimum lies on an edge of the triangle: the garden gets no time at
# all, because its gradient stays above the level. Optimal measures usually ignore most of their
# space in this way, and fast methods live on that.
#
# ## More constraints
#
# The general problem (2.1) has constraints $H_i(\mu) = 0$ and $H_j(\mu) \le 0$, each with a
# gradient $h_i(x, \mu)$ of its own. The total mass is the case $h = 1$.
#
# **Theorem 2.1.** At a regular local minimum there are multipliers $u_1, \dots, u_k$ such that
#
# $$ d_f(x, \mu) \ge \sum_i u_i\, h_i(x, \mu) \quad \text{everywhere, with equality on the support.}
# $$
#
# The multiplier of an inequality is at most zero, and exactly zero if the inequality is slack.
# *Regular* means that the constraints leave room to move: the gradients of the equalities are
# independent, and some direction that keeps them goes strictly inside the binding inequalities.
#
# So the flat level becomes a curve. Suppose that the hall is available for only a fifth of the
# time.

# %%
in_hall = np.array([1.0, 0, 0])


def search(limit):
    return ms.minimize(f, hours, constraints=LinearConstraint(in_hall, ub=limit), tol=1e-10)


limited = search(hours / 5)
u_mass, u_hall = limited.multipliers
excess = limited.gradient - (u_mass + u_hall * in_hall)

assert u_hall <= 0
assert excess.min() > -1e-8 and np.abs(excess[limited.measure.weights > 0]).max() < 1e-6
print("hours:", limited.measure.weights, "  multipliers:", limited.multipliers)

# %% [markdown]
# A multiplier is a price: the rate at which the minimum changes as its constraint is eased. A limit
# that does not bind has no price.

# %%
rate = (search(hours / 5 + 1e-4).value - search(hours / 5 - 1e-4).value) / 2e-4
assert np.isclose(rate, u_hall, atol=1e-4)
assert search(2 * hours).multipliers[1] == 0
print(f"each further hour in the hall changes f at the rate {rate:.4f}")

# %% [markdown]
# ## A proof with every answer
#
# A convex functional lies above its tangent: $f(\nu) \ge f(\mu) + \int d_f\, d(\nu - \mu)$. So no
# feasible $\nu$ can beat $\mu$ by more than
#
# $$ \text{gap}(\mu) = \int d_f\, d\mu - \min_{\nu\ \text{feasible}} \int d_f\, d\nu. $$
#
# The gap is zero exactly when Theorem 2.1 holds, and we can compute it without knowing the minimum.
# With only the mass $a$ fixed, the second term is $a \min_x d_f$. Every result in this book carries
# its gap, and is *certified* when the problem is convex and the gap is small.

# %%
gap = even @ f.gradient(even) - hours * f.gradient(even).min()
assert f.value(even) - best.value <= gap + 1e-12
assert best.certified and best.gap < 1e-9
print(f"the even search loses {f.value(even) - best.value:.4f}; its gap is {gap:.4f}")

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

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best)
