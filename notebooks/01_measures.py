# %% [markdown]
# # 1. Optimisation over measures
#
# You have lost your keys. They are in the hall with probability 0.6, in the kitchen with
# probability 0.3, and otherwise in the garden. Searching a place for $w$ hours misses keys that are
# there with probability $e^{-w}$. You have an hour and a half. **How should you share it out?**
#
# The answer is not a point but a *measure*: so much here, so much there, nowhere less than nothing.
# This book is about finding the best measure for a purpose. It follows
# [Molchanov and Zuyev (2002)](../book/references.bib#molchanov2002), "the paper", and this chapter
# covers its section 2. We keep the paper's numbers for equations and theorems, so they do not run
# in order. The [index of results](../book/results.md) says where each one is, and the symbols are
# listed under [Notation](../book/notation.md).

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
# Let $X$ be the set of places where mass may go. For now it is finite, and a **measure** $\mu$ is a
# vector with a non-negative *weight* for each place. The *mass* $\mu(B)$ of a set $B$ is the sum of
# the weights in it, and the *integral* of a function $g$ is a dot product, $\int g\, d\mu = \sum_x
# g(x)\, \mu(\{x\})$. A probability distribution is a measure of total mass 1, and its integrals are
# expectations.
#
# We write integrals and not sums because everything that we do also makes sense when $X$ is an
# interval or a box in $\mathbb{R}^d$. A measure may then be spread out, as one with a density is,
# or it may have **atoms**, which are points with mass of their own. We write $\delta_x$ for a
# single atom of mass 1 at $x$. The **support** of a measure is the smallest closed set that holds
# all its mass, and a statement is true *$\mu$-almost everywhere* if the set where it fails has no
# mass. On a finite set the support is just the atoms, and "almost everywhere" means "at every
# atom". A reader who knows measure theory may take finite Borel measures on a compact metric space
# throughout.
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
# $$ \begin{gathered} \text{minimise } f(\mu) \text{ over } \mu \in \mathbb{M} \\ \text{with }
# H(\mu) \in C. \end{gathered} \tag{2.1} $$
#
# A measure that meets the constraints is *feasible*. In this book $C$ always stands for $\ell$
# equalities and some inequalities:
#
# $$ \begin{aligned} H_i(\mu) &= 0, \quad 1 \le i \le \ell, \\ H_j(\mu) &\le 0, \quad \ell < j \le
# k. \end{aligned} \tag{2.2} $$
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
# In all our examples the bounded linear map $Df(\mu)$ is an integral, and we assume the same of the
# constraints:
#
# $$ \begin{aligned} Df(\mu)[\eta] &= \int d_f(x, \mu)\, \eta(dx), \\
# DH(\mu)[\eta] &= \int h(x, \mu)\, \eta(dx). \end{aligned} \tag{2.3} $$
#
# The function $d_f(\cdot, \mu)$ on $X$ is the **gradient**, also known as the *first variation* of
# $f$. We write $g$ for it when $\mu$ is understood. To see what it means, take $\eta = t \delta_x$:
# then $d_f(x, \mu)$ is the rate at which $f$ changes as mass is added at $x$. That is also how we
# shall derive every gradient. For the keys it is $-\pi(x)\, e^{-\mu(\{x\})}$.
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
# $$ \begin{cases} g(x) = u & \mu\text{-almost everywhere}, \\ g(x) \ge u & \text{for all } x \in X.
# \end{cases} \tag{2.6} $$
#
# We call $u$ the **level**: the gradient lies on the level wherever there is mass, and nowhere
# below it. This is the paper's Example 2.1, and for the keys we can solve it. A place that is
# searched has $\pi(x)\, e^{-\mu(\{x\})} = -u$, a place with $\pi(x) \le -u$ is left alone, and $u$
# is whatever makes the hours add up.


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
ax["C"].lines[0].set(linestyle="none", marker="s", markersize=8)  # nothing lies between the places
ax["C"].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The chance of failing over the triangle of all searches, and the best search above its
# gradient. The minimum is the orange dot. The gradient is on the level in the two places that are
# searched, and above it in the garden.

# %% [markdown]
# The minimum lies on an edge of the triangle. The garden gets no time at all, because its gradient
# stays above the level. Optimal measures often ignore most of their space in this way, and fast
# methods exploit that sparsity.
#
# ## With more constraints
#
# With the mass alone we compared the gradient with a constant. With $k$ constraints we compare it
# with a combination of their gradients,
#
# $$ u \cdot h(x) = u_1 h_1(x) + \dots + u_k h_k(x), $$
#
# and from now on this function is what we call the **level**. The numbers $u_i$ are the **Lagrange
# multipliers**. The total mass is the constraint with $h = 1$, which gives the flat level of (2.6).
# An inequality *binds* at $\mu$ if it holds there with equality, and otherwise it is *slack*.
#
# **Theorem 2.1.** Let $f$ and $H$ be continuously differentiable, with gradients as in (2.3), and
# let $\mu$ be a local minimum of $f$ under (2.2). Suppose either that $X$ is finite and the
# constraints are linear, or that the constraint qualification (2.4) below holds. Then there are
# multipliers $u_1, \dots, u_k$ such that
#
# $$ \begin{cases} g = u \cdot h & \mu\text{-almost everywhere}, \\ g \ge u \cdot h &
# \text{everywhere}. \end{cases} \tag{2.5} $$
#
# The multiplier of an inequality is at most zero, and is zero if the inequality is slack.
#
# In nonlinear programming these are the **Karush-Kuhn-Tucker (KKT) conditions**. The difference
# $g - u \cdot h$ is the multiplier of the constraint $\mu \ge 0$. As in linear programming, it is
# called the **reduced cost**.
#
# *Proof, for linear constraints on a finite set.* The argument is Farkas's lemma. Write
# $\mathcal{K}$ for the set of functions that (2.5) allows the gradient to be. Those are the sums,
# with coefficients that are not negative, of finitely many functions:
#
# - $h_i$ and $-h_i$, for each equality;
# - $-h_j$, for each inequality that binds;
# - the indicator of each point that has no mass.
#
# A cone with finitely many generators is convex and closed. So if $g$ lies outside $\mathcal{K}$, a
# hyperplane separates them: there is a vector $\eta$ with $\int g\, d\eta < 0$, under which every
# generator has a non-negative integral. Read that for the three kinds in turn. The step $\eta$
# keeps the equalities, does not raise a binding inequality, and takes nothing from an empty point.
# The other inequalities and the atoms have room to spare, so $\mu + t \eta$ is feasible for small
# $t > 0$. But
#
# $$ f(\mu + t \eta) - f(\mu) = t \int g\, d\eta + o(t) < 0, $$
#
# and so $\mu$ was no local minimum. $\square$
#
# ### What the general case needs
#
# The proof used two assumptions. The constraints were linear, so $\mu + t \eta$ stayed feasible,
# and $X$ was finite, so $\mathcal{K}$ was closed. Without them we need a **constraint
# qualification**, here that of [Robinson (1976)](../book/references.bib#robinson1976). It has two
# parts. First, every small change in the equalities' right-hand sides must be achievable, to first
# order, by a step that keeps $\mu$ non-negative. Second, some step $\eta$ with $\mu + \eta \ge 0$
# must keep the equalities and ease all the binding inequalities:
#
# $$ \begin{cases} \int h_i\, d\eta = 0 & \text{for each equality}, \\ \int h_j\, d\eta < 0 &
# \text{if } H_j \text{ binds}. \end{cases} \tag{2.4} $$
#
# The paper calls such a measure *regular*. In place of the first part it asks only that the $h_i$
# be linearly independent, and Exercise 3 shows that this is too little.
# [Chapter 9](09_duality.ipynb) proves the theorem on a compact space, for linear or convex
# constraints. For other smooth constraints see
# [Molchanov and Zuyev (2000a)](../book/references.bib#molchanov2000a).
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
reduced_cost = limited.gradient - (u_mass + u_hall * in_hall)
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
# Theorem 2.1 is only a necessary condition: a local minimum satisfies it, but so may other
# measures. That changes if $f$ is **convex**, which means that a mixture of two measures is never
# worse than the same mixture of their values:
#
# $$ f\big((1 - t)\, \mu + t\, \nu\big) \le (1 - t)\, f(\mu) + t\, f(\nu) $$
#
# for $0 \le t \le 1$. The chance of missing the keys is convex, since $e^{-w}$ is. Subtract
# $f(\mu)$ from both sides, divide by $t$ and let $t$ fall to zero. We find that a convex functional
# lies above its tangent, $f(\nu) \ge f(\mu) + \int g\, d(\nu - \mu)$. So $f(\mu) - f(\nu) \le \int
# g\, d(\mu - \nu)$. The largest value of that bound is the Frank-Wolfe gap, or simply the **gap**,
#
# $$ G(\mu) = \int g\, d\mu - \min_{\nu\ \text{feasible}} \int g\, d\nu. $$
#
# **Theorem (the gap).** Let $f$ be convex with the infimum $f^*$, let the constraints be linear,
# and let $\mu$ be feasible. Then $f(\mu) - f^* \le G(\mu)$. If (2.5) holds, then $G(\mu) = 0$, and
# so $\mu$ is a global minimum.
#
# *Proof.* For the first claim, minimise both sides of the tangent inequality over the feasible
# $\nu$. For the second, (2.5) gives $\int g\, d\nu \ge \int u \cdot h\, d\nu$, with equality for
# $\nu = \mu$. So $\int g\, d(\nu - \mu) \ge \sum_i u_i \int h_i\, d(\nu - \mu)$. In that sum an
# equality gives zero, and so does a slack inequality. A binding one gives the product of two
# numbers that are both at most zero. $\square$
#
# We can compute the gap without knowing $f^*$. With only the total mass $a$ fixed, its second term
# is $a \min g$. Every result of the library carries its gap, and is called *certified* when the
# problem is convex and the gap is small.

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
# *Solution.* Only $\delta_0$ is feasible, so it is the minimum. Equality at the atom gives $u_1 =
# 0$, and then (2.5) asks for $-x \ge u_2 x^2$, or $u_2 \le -1 / x$, at every $x > 0$. A grid has
# such a number, as Theorem 2.1 says, but it runs off as the mesh shrinks. Regularity fails because
# no step inside the cone can make $\int x^2\, d\mu$ negative.

# %% tags=["solution"]
for mesh in (0.1, 0.01, 0.001):
    x = ms.grid((0, 1), mesh=mesh)
    print(f"mesh {mesh}: u2 must be at most {np.min(-x[1:] / x[1:] ** 2):.0f}")

# %% [markdown]
# **4.** Model this one yourself. A transmitter has a total power of 2 to share among four channels,
# whose noises have the powers 0.2, 0.5, 1 and 3. A channel with power $w$ and noise $N$ carries
# $\log(1 + w / N)$ units of information. What are the space, the measure and the gradient? Describe
# the best sharing in one sentence.

# %% [markdown] tags=["solution"]
# *Solution.* The space is the four channels, the measure is the power, and $f = -\sum \log(1 + w /
# N)$ has the gradient $-1 / (N + w)$. By (2.6), noise plus power is the same in every channel that
# is used, and the others are noisier than that. Engineers call this *water-filling*.


# %% tags=["solution"]
class LostInformation:
    points, convex, noise = range(4), True, np.array([0.2, 0.5, 1, 3])

    def value(self, weights):
        return -np.log1p(weights / self.noise).sum()

    def gradient(self, weights):
        return -1 / (self.noise + weights)


water = LostInformation.noise + ms.minimize(LostInformation(), mass=2).measure.weights
print("noise plus power:", water)

# %% [markdown]
# ## Notes
#
# The search for the keys is a small case of the problem of
# [Koopman (1957)](../book/references.bib#koopman1957), who found the best distribution of searching
# effort under the same exponential law of detection. For convex sets, Farkas's lemma and the KKT
# conditions in finitely many dimensions, read chapters 2 and 5 of
# [Boyd and Vandenberghe (2004)](../book/references.bib#boyd2004). What is new for measures is the
# shape of the cone: on a continuum it has no interior, so the directions in which one may move from
# $\mu$ need care. [Molchanov and Zuyev (2000a)](../book/references.bib#molchanov2000a) describe
# them, and derive Theorem 2.1 from that. We have not yet shown that a minimum exists.
# [Chapter 9](09_duality.ipynb) does so, and explains the gap as a duality gap.

# %% tags=["checks"]
assert np.isclose(f.value(even), failure(even))
assert np.allclose(f.gradient(even), [by_adding, -chance * np.exp(-even)], atol=1e-6)
assert np.allclose(best.measure.weights, shares(level), atol=1e-6)
assert np.isclose(best.multipliers[0], level)
assert u_hall <= 0 and search(2 * hours).multipliers[1] == 0
assert reduced_cost.min() > -1e-8
assert np.abs(reduced_cost[limited.measure.weights > 0]).max() < 1e-6
assert np.isclose(rate, u_hall, atol=1e-4)
assert best.certified and best.gap < 1e-9 and failure(even) - best.value <= gap + 1e-12
assert visited[1] == np.count_nonzero(chance) and (needed == 0 or visited[0] < visited[1])
assert np.allclose(by_hand, cluttered.measure.weights, atol=1e-6)
assert np.allclose(water, [3.7 / 3] * 3 + [3])

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best)
