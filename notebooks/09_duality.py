# %% [markdown]
# # 9. Existence, sparsity and duality
#
# Again and again we have searched among all measures, and found a few atoms, with a function that
# touches a level at just those points and proves them right. **Why is there a best measure at all,
# why does it have so few atoms, and what is that proof?** All three answers come from the convex
# set that the measures' integrals fill. This chapter completes the theory, and the later ones rest
# on it.

# %% tags=["parameters"]
size = 40  # points in the cloud
distance = 3.0  # between the two observations of the mixture
seed = 6

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, stats
from scipy.spatial import ConvexHull

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=4, suppress=True)

# %% [markdown]
# ## A minimum exists
#
# In $\mathbb{R}^d$, a continuous function attains its minimum on a closed and bounded set. The
# proof takes a sequence whose values tend to the infimum, and picks a subsequence that converges.
# For measures this fails in the total variation: the atoms $\delta_{1}, \delta_{1/2}, \delta_{1/3},
# \dots$ are all at the distance 2 from each other, so no subsequence converges. Yet they plainly
# approach $\delta_0$, and we need a notion of convergence that says so.
#
# Measures $\mu_N$ **converge weakly** to $\mu$ if $\int \phi\, d\mu_N \to \int \phi\, d\mu$ for
# every bounded continuous function $\phi$. For probability measures this is convergence in
# distribution. We take one fact from analysis: on a compact space, every sequence of measures of
# bounded mass has a weakly convergent subsequence. On an interval that is Helly's theorem. Its idea
# is to pick a subsequence along which the distribution functions converge at every rational point.
#
# **Theorem (existence).** Let $X$ be compact. Let the constraints be equalities or weak
# inequalities on integrals of continuous functions, and let them bound the mass. Let $f$ be *weakly
# lower semicontinuous*, which means that $f(\mu) \le \liminf f(\mu_N)$ whenever $\mu_N$ converges
# weakly to $\mu$. If some feasible measure has a finite value, then a minimiser exists.
#
# *Proof.* Take feasible measures whose values tend to the infimum, and a subsequence with a weak
# limit. The constraints' integrals converge, so the limit is feasible. Its value is at most the
# infimum. $\square$
#
# The condition on $f$ holds for any continuous loss of integrals of continuous features. The loss
# may also tend to plus infinity at the edge of its domain, as $-\log$ does. That covers designs and
# mixtures. It holds for P-means and coverage too, since their expected costs change little when
# each point of the process moves a little.
#
# Each assumption is needed. On the whole line, $\int e^{-x}\, d\mu$ has no minimum, as the mass
# escapes to infinity. With a free mass, the uncovered area has none. And the chance of $x > 2$,
# whose indicator is not continuous, has no maximum given a mean and a variance: the best atom wants
# to be just above 2. On a finite grid with a bounded mass there is a minimum, so a grid hides the
# first fault and the third. They show as an answer that runs off when the grid is widened or
# refined.
#
# ## Few atoms suffice
#
# Let $f$ depend on $\mu$ only through the integrals of $n$ features, $J(\mu) = \int \phi\, d\mu$,
# so that $f(\mu) = \Phi(J(\mu))$. An atom at $x$ has $J = \phi(x)$, and as $x$ varies this traces a
# curve or a surface in $\mathbb{R}^n$. A probability measure averages points of that curve. So the
# possible values of $J$ fill its **convex hull**, and our problem in infinitely many dimensions is
# an ordinary one in $n$: minimise $\Phi$ over the hull.
#
# **Theorem (sparsity).** Let $X$ be compact, and let $\phi_1, \dots, \phi_n$ be continuous. For
# every measure there is one with at most $n + 1$ atoms that has the same mass and the same $n$
# integrals. So if a problem sees the measure only through its mass and $n$ integrals, in its
# functional and its constraints together, and has a minimiser, then it has one with at most $n + 1$
# atoms.
#
# *Proof.* First let the measure have finitely many atoms. If there are more than $n + 1$, then $n +
# 1$ linear equations leave some shift of mass among them free. Follow it until an atom is empty,
# and repeat. This is **Carathéodory's theorem**. A general measure is a weak limit of such
# measures: cut $X$ into small pieces, and move the mass of each to one of its points. Reduce each
# of these to $n + 1$ atoms. By compactness, their places and weights converge along a subsequence,
# and the limit has the right integrals. $\square$
#
# The theorem needs no convexity. For a polynomial design with five parameters, the information
# matrix holds only the eight moments of degrees 1 to 8, so nine atoms suffice. The optimum has
# five, for it lies on the boundary of the hull, where fewer are needed.
#
# P-means and coverage escape the theorem, because they have infinitely many features: the mass of
# every ball about each observation, or of the disc about each point of the field. We can watch that
# happen. We measure the coverage of a line at $n$ places, with a kernel that has a corner, and
# count the atoms of the optimum.

# %%
sites, counts = ms.grid((0, 1), mesh=0.002), {}
for n in (3, 10, 30, 100):
    places = np.linspace(0, 1, n)
    kernel = np.exp(-np.abs(sites[:, None] - places) / 0.2)
    covering = ms.minimize(ms.Composite(sites, kernel, ms.losses.Exp()), mass=5)
    counts[n] = len(covering.measure.merged(0.003).points)
print("atoms for each number of features:", counts)

heaviest = []
for mesh in (0.004, 0.002):  # with a feature at every node
    sites = ms.grid((0, 1), mesh=mesh)
    kernel = np.exp(-np.abs(sites[:, None] - sites) / 0.2)
    limit = ms.minimize(ms.Composite(sites, kernel, ms.losses.Exp()), mass=5).measure
    heaviest.append(limit.support().weights[:2].sum())
    print(
        f"mesh {mesh}: {heaviest[-1]:.2f} at the end, {limit.weights[len(sites) // 2]:.3f} inside"
    )

# %% [markdown]
# The count grows with $n$. In the limit a weight inside halves with the mesh, while that at each
# end of the support stays: the measure has a density *and* two atoms. Infinitely many features
# allow a density, but do not force one. The channel of
# [chapter 13](13_moments_channels_spikes.ipynb) has infinitely many too. Its gradient is analytic
# and not constant, so it equals $u$ at finitely many points of a bounded interval, and the optimum
# has finitely many atoms.
#
# ## Multipliers exist
#
# Everything in this section follows from one fact about convex sets.
#
# **Theorem (separation).** Let $C \subset \mathbb{R}^n$ be convex, and let $z$ not be an interior
# point of it. Then there is a vector $w \ne 0$ with $w \cdot c \ge w \cdot z$ for all $c \in C$.
#
# *Proof.* If $z$ is outside the closure of $C$, let $c_0$ be the nearest point of the closure, and
# $w = c_0 - z$. The segment from $c_0$ to any $c \in C$ comes no nearer to $z$, so $w \cdot (c -
# c_0) \ge 0$. Hence $w \cdot (c - z) \ge |w|^2$. Otherwise $z$ is a limit of points outside the
# closure, because a convex set and its closure have the same interior. Scale their vectors to
# length 1, and take a convergent subsequence. $\square$
#
# Let the constraints be $\int h\, d\mu = A$, where $h$ has $k$ components, one of which is the
# constant 1 if the mass is fixed. An inequality $\int h_j\, d\mu \le a_j$ fits this form too. Add
# to $X$ one isolated point, where $h_j = 1$, every other component is zero, and mass does not
# change $f$. Its weight is a *slack variable*.
#
# We say that **Slater's condition** holds if the problem stays feasible, with a finite value, when
# $A$ is changed a little in any direction. For linear constraints this is the regularity of
# [chapter 1](01_measures.ipynb), whose Exercise 3 shows what happens without it.
#
# **Theorem (Lagrange multipliers).** Let $f$ be convex, with a finite infimum $f^*$ under the
# constraints, and let Slater's condition hold. Then there is a $u \in \mathbb{R}^k$ such that for
# *every* measure $\nu$, feasible or not,
#
# $$ f(\nu) - u \cdot \Big( \int h\, d\nu - A \Big) \ge f^*. $$
#
# *Proof.* Let $C$ be the set of the pairs $(\int h\, d\nu, t)$ with $t \ge f(\nu)$. It is convex,
# because $f$ is. It holds no point $(A, t)$ with $t < f^*$, so $(A, f^*)$ is not interior.
# Separation gives $(w, s) \ne 0$ such that throughout $C$,
#
# $$ w \cdot \Big( \int h\, d\nu - A \Big) + s\, (t - f^*) \ge 0. $$
#
# Since $t$ may be as large as we like, $s \ge 0$. Suppose that $s = 0$. By Slater's condition the
# bracket can point in any direction, so $w = 0$ too, which is impossible. So $s > 0$. Divide by it,
# and put $u = -w / s$ and $t = f(\nu)$. $\square$
#
# **Corollary (Theorem 2.1 on a compact space).** Let $X$ be compact, let the constraints be linear
# with a continuous $h$, and let Slater's condition hold. Let $\mu$ be a local minimum of any
# differentiable $f$, convex or not, with a continuous gradient $g$. Then (2.5) holds.
#
# *Proof.* For any feasible $\nu$, the measures $\mu + t (\nu - \mu)$ are feasible, so the
# derivative at $t = 0$ gives $\int g\, d(\nu - \mu) \ge 0$. Thus $\mu$ minimises the *linear*
# functional $\int g\, d\nu$. Apply the theorem to that, and write $\xi = g - u \cdot h$. It says
# that $\int \xi\, d\nu \ge \int \xi\, d\mu$ for every measure $\nu$. The choice $\nu = \mu +
# \delta_x$ gives $\xi(x) \ge 0$, and $\nu = 0$ gives $\int \xi\, d\mu \le 0$. So $\xi = 0$ almost
# everywhere. At the point of a slack variable $\xi = -u_j$, so $u_j \le 0$, with equality if the
# inequality is slack. $\square$
#
# For a convex $f$, the same proofs cover a convex constraint $H(\mu) \le 0$, such as the target for
# coverage in [chapter 7](07_coverage.ipynb). Give $C$ one more coordinate, which is at least
# $H(\nu)$. The optimum then minimises $f - u H$ with some $u \le 0$, and the gradient of $H$ joins
# the level.
#
# **Theorem (minimax).** Let $S$ be convex and compact, and let $L(s, y)$ be convex and continuous
# in $s$, for each $y$ in a set $Y$. With $\nu$ ranging over the probability measures on finitely
# many points of $Y$,
#
# $$ \min_s \sup_y L(s, y) = \sup_\nu \min_s \int L(s, y)\, \nu(dy). $$
#
# *Proof.* No mean exceeds the supremum, so the left side is the larger, if either is. Take any
# number $t$ below it. The open sets $\{s : L(s, y) > t\}$ cover $S$, so those of finitely many
# points $y_1, \dots, y_n$ do. Let $C$ be the set of vectors $c$ such that for some $s$, every $c_i
# \ge L(s, y_i)$. It is convex, and does not hold $(t, \dots, t)$. The separating $w$ has no
# negative entry, since each $c_i$ may be as large as we like. Scale it to the weights of a
# probability measure $\nu$. Then $\int L(s, y)\, \nu(dy) \ge t$ for every $s$. $\square$
#
# So a worst case over points may be replaced by a best reply to a *measure* on them.
# [Chapter 10](10_your_own_problem.ipynb) uses that to place a mast, and
# [chapter 13](13_moments_channels_spikes.ipynb) to solve a game.
#
# ## The dual problem
#
# Any feasible measure gives an upper bound on the minimum. **Duality** is a systematic way to get
# lower bounds. Let $f(\mu) = \Phi(J(\mu))$ with a convex loss $\Phi$, under the same constraints.
#
# A convex function lies above its tangent planes. For each slope $v$, the highest plane with that
# slope that stays below $\Phi$ is $v \cdot J - \Phi^*(v)$, where
#
# $$ \Phi^*(v) = \sup_J\, \big( v \cdot J - \Phi(J) \big) $$
#
# is the **convex conjugate** of $\Phi$. So $f(\mu) \ge \int v \cdot \phi\, d\mu - \Phi^*(v)$ for
# every measure. Now suppose that we find multipliers $u$ with $v \cdot \phi \ge u \cdot h$ at every
# point. The integral is then at least $u \cdot A$ for every feasible measure, and we have a lower
# bound in which the measure does not appear. The search for the best such bound is the **dual
# problem**:
#
# $$ \begin{gathered} \text{maximise } u \cdot A - \Phi^*(v) \\ \text{with } v \cdot \phi(x) \ge u
# \cdot h(x) \text{ for all } x. \end{gathered} $$
#
# Our own problem is called the *primal*. It has infinitely many unknowns and finitely many
# constraints, and the dual has finitely many unknowns and a constraint for each point. A problem of
# the second kind is a *semi-infinite program*.
#
# **Theorem (duality).** Let $\Phi$ be convex and differentiable where it is finite.
#
# 1. The value of any feasible $(u, v)$ is at most that of any feasible $\mu$.
# 2. Given a feasible $\mu$, take $v = \nabla\Phi(J(\mu))$, and any $u$ that is feasible with it.
#    Then $v \cdot \phi$ is the gradient $g$, and the two values differ by $\int (g - u \cdot h)\,
#    d\mu$.
# 3. If $\mu$ is a minimiser and Slater's condition holds, then some $u$ makes the two values equal.
#    This is called *strong duality*.
#
# *Proof.* We have just shown 1. For 2, the chain rule gives $g = v \cdot \phi$. The plane with the
# slope $v$ touches $\Phi$ at $J(\mu)$, so $f(\mu) = \int g\, d\mu - \Phi^*(v)$. Subtract the dual
# value, and use $A = \int h\, d\mu$. For 3, take the $u$ of Theorem 2.1. The reduced cost $g - u
# \cdot h$ is non-negative, so $(u, v)$ is feasible, and its integral under $\mu$ is zero. $\square$
#
# So we have been solving the dual problem all along. The gradient is the dual's unknown $v$,
# written out as a function. The level is a proof that this $v$ is feasible. With only the mass $a$
# fixed, the best level is $u = \min g$, and the difference of the two values is $\int g\, d\mu - a
# \min g$. Our gap is thus the **duality gap**. And the atoms are the points where the dual's
# constraint is tight, with the weights as its Lagrange multipliers.
#
# For a linear functional $\int \psi\, d\mu$ the conjugate is finite only at $v = 1$, and the dual
# asks for the combination $u \cdot h$ below $\psi$ with the greatest mean.
# [Chapter 13](13_moments_channels_spikes.ipynb) draws that case. Here we work out two others. We
# solve each dual by itself, with a general solver from SciPy, and compare the values.
#
# ## Designs: the smallest ellipsoid
#
# Here $J$ is the information matrix, and $\Phi = -\log\det$. A slope is a matrix too, and we write
# it as $-W$. The conjugate is finite if $W$ is positive definite, with its supremum at $J =
# W^{-1}$, and it is $-m - \log\det W$ for $m$ parameters. The constraint says that $F W F^\top \le
# -u$ at every point. Scaling $W$ and $u$ together shows that the best $u$ is $-m$, and what is left
# is
#
# $$ \begin{gathered} \text{maximise } \log\det W \\ \text{with } F(x)\, W F(x)^\top \le m \text{
# for all } x. \end{gathered} $$
#
# The rows $F$ with $F W F^\top \le m$ form an ellipsoid about the origin, whose volume is
# proportional to $(\det W)^{-1/2}$. So the dual asks for the *smallest ellipsoid that holds all the
# rows of regressors*. At the optimum $W = \mathcal{I}^{-1}$, and the constraint is the theorem of
# Kiefer and Wolfowitz from [chapter 4](04_design.ipynb).

# %%
rng = np.random.default_rng(seed)
F = rng.normal(size=(size, 2)) @ [[1, 0.5], [0, 0.6]]
design = ms.minimize(ms.DOptimality(F, F))


def root(entries):
    """A triangular root of W, which keeps W positive definite."""
    return np.array([[np.exp(entries[0]), 0], [entries[1], np.exp(entries[2])]])


holds = optimize.NonlinearConstraint(lambda r: np.sum((F @ root(r)) ** 2, axis=1), -np.inf, 2)
ellipse = optimize.minimize(lambda r: -2 * (r[0] + r[2]), [-2, 0, -2], constraints=holds, tol=1e-10)
print(f"primal {design.value:.5f}, dual {-ellipse.fun:.5f}")

# %% tags=["hide-input"]
angles = np.linspace(0, 2 * np.pi, 200)
rim = 2**0.5 * np.c_[np.cos(angles), np.sin(angles)] @ np.linalg.inv(root(ellipse.x))
_, ax = plt.subplots(figsize=(6, 3.6))
ax.plot(*F.T, ".", color="0.5", label="rows of regressors")
ax.plot(*rim.T, "C1", label="the dual: the smallest ellipse")
ax.plot(0, 0, "k+")
design.measure.plot(ax).set(aspect="equal")
ax.figure.legend(loc="outside upper center", ncols=2)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* A cloud of regressors in the smallest ellipse about the origin that holds them, with the
# optimal design as blue discs. The design sits on the points that touch the ellipse, and hold it
# open.

# %% [markdown]
# ## Mixtures: a separating plane
#
# Here $J_i = p_\mu(y_i)$, and $\Phi = -\sum \log J_i$. Write the slope as $-r$, with a positive
# $r_i$ for each of the $n$ observations. The conjugate is $-n - \sum \log r_i$, and the same
# scaling gives $u = -n$. The dual is
#
# $$ \begin{gathered} \text{maximise } \sum_i \log r_i \\ \text{with } \sum_i r_i\, p_x(y_i) \le n
# \text{ for all } x. \end{gathered} $$
#
# At the optimum $r_i = 1 / p_\mu(y_i)$, and the constraint is Lindsay's condition from
# [chapter 5](05_mixtures.ipynb). It describes a plane with the whole likelihood curve on one side.
# With two observations we can draw it all.

# %%
y = np.array([-distance / 2, distance / 2])
x = ms.grid((-6, 6), mesh=0.01)
curve = stats.norm.pdf(x[:, None], y)
mixture = ms.minimize(ms.MixtureLikelihood(curve.T, x))

below = optimize.LinearConstraint(curve, ub=2)
plane = optimize.minimize(lambda r: -np.log(r).sum(), [1, 1], constraints=below, tol=1e-12)
print(f"primal {mixture.value:.5f}, dual {-plane.fun:.5f}")

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(6.5, 3.8))
fitted, first = mixture.measure.weights @ curve, np.linspace(0.01, 0.46, 200)
ax.fill(*curve[ConvexHull(curve).vertices].T, color="0.92", label="all mixtures")
ax.plot(*curve.T, color="0.4", label="single atoms")
ax.plot(first, fitted.prod() / first, "C2", linewidth=1, label="equal likelihood")
ax.plot(first, (2 - plane.x[0] * first) / plane.x[1], "C1", label="the dual")
ax.plot(*curve[mixture.measure.weights > 0].T, "C0o", label="the optimal atoms")
ax.plot(*fitted, "k*", markersize=9, label="their mixture")
ax.set(xlim=(0, 0.46), ylim=(0, 0.46), aspect="equal")
ax.set(xlabel="density at the first observation", ylabel="density at the second")
ax.figure.legend(loc="outside right center")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The likelihood curve of two observations, its convex hull, and the contour of the
# likelihood through the optimum. The dual solution is the orange line, which separates the hull
# from all the better points. It touches the curve at the two atoms.

# %% [markdown]
# ## The answer
#
# A minimum exists because measures of bounded mass on a compact space are weakly compact. It has
# few atoms if the problem sees only a few integrals, by Carathéodory's theorem. And the proof is a
# separating hyperplane, with the normal $v$ and the offset $u$. The duality gap is the primal value
# minus the dual value, and under Slater's condition it closes. The
# [next chapter](10_your_own_problem.ipynb) turns to posing problems.
#
# ## Exercises
#
# **1.** Carathéodory's proof is an algorithm. Use it to replace the uniform measure on 200 points
# by one with six atoms that has the same moments up to the fifth.

# %% [markdown] tags=["solution"]
# *Solution.* Take seven atoms, find a shift among them that changes no moment, and follow it until
# one is empty.

# %% tags=["solution"]
points = np.linspace(-1, 1, 200)
powers, weights = np.vander(points, 6).T, np.full(200, 1 / 200)
while len(left := np.flatnonzero(weights)) > 6:
    some = rng.choice(left, 7, replace=False)
    shift = np.linalg.svd(powers[:, some])[2][-1]
    room = np.divide(weights[some], shift, out=np.full(7, np.inf), where=shift > 0)
    weights[some] -= room.min() * shift
    weights[some[room.argmin()]] = 0
print(len(left), "atoms, with the moments", (powers @ weights).round(4) + 0)

# %% [markdown]
# **2.** Any design gives a feasible point of the dual, after scaling. Use the uniform design on the
# cloud to bound the minimum from below. Is that better than the gap?

# %% [markdown] tags=["solution"]
# *Solution.* Take $W = \mathcal{I}^{-1}$, and shrink it by the factor $m$ over the largest variance
# $V$. The bound is then the value less $m \log(V / m)$, which is always better than the value less
# the gap, $V - m$. It is the bound on the efficiency from chapter 4.

# %% tags=["solution"]
f, even = ms.DOptimality(F), np.full(size, 1 / size)
variance = -f.gradient(even).min()
by_gap, by_scaling = f.value(even) - (variance - 2), f.value(even) - 2 * np.log(variance / 2)
print(f"by the gap {by_gap:.3f}, by scaling {by_scaling:.3f}, in truth {design.value:.3f}")

# %% [markdown]
# **3.** Model this one yourself. In rock, paper, scissors, a win with rock pays 2, and any other
# win pays 1. You choose at random, and your opponent knows your chances. Find the chances that make
# your worst expected gain largest. What is the dual problem?

# %% [markdown] tags=["solution"]
# *Solution.* The game is fair, by symmetry, so we ask for a measure on the three moves whose
# expected gain against each reply is at least zero. Those are three linear constraints. In general
# one maximises a lower bound on all three, and by the minimax theorem the multipliers form the
# opponent's best strategy. Here it is the same as ours: the threat of rock makes paper the most
# common move.

# %% tags=["solution"]
gains = np.array([[0, -1, 2], [1, 0, -1], [-2, 1, 0]])  # of each move against each reply
# With all gains raised by 3, the least mass that wins 1 against every reply is 1 / (3 + value).
safe = optimize.LinearConstraint((gains + 3).T, lb=1)
game = ms.minimize(ms.Composite(range(3), linear=np.ones(3)), None, safe)
ours, theirs = game.measure.weights / game.value, game.multipliers[1:] / game.value
print("our chances:", ours, "the opponent's:", theirs)

# %% [markdown]
# ## Notes
#
# Chapters 3 and 5 of [Boyd and Vandenberghe (2004)](../book/references.bib#boyd2004) treat
# conjugates and duality, and their section 8.4 the smallest ellipsoid.
# [Pukelsheim (2006)](../book/references.bib#pukelsheim2006) derives the whole theory of design from
# its dual, a view that began with [Elfving (1952)](../book/references.bib#elfving1952). The picture
# of the likelihood curve is that of [Lindsay (1983)](../book/references.bib#lindsay1983), and
# [Koenker and Mizera (2014)](../book/references.bib#koenker2014) compute mixtures by solving the
# dual that we derived. The geometry of the moments' hull is the subject of
# [Karlin and Studden (1966)](../book/references.bib#karlin1966), and
# [Winkler (1988)](../book/references.bib#winkler1988) proves the count of atoms on general spaces.

# %% tags=["checks"]
assert np.allclose(heaviest, 0.97, atol=0.05) and limit.weights[len(sites) // 2] < 0.01
assert all(count <= n + 1 for n, count in counts.items()) and counts[100] > 5 * counts[10]
for primal, dual in [(design, ellipse), (mixture, plane)]:
    assert primal.certified and dual.success and np.isclose(primal.value, -dual.fun, atol=1e-6)
W = np.linalg.inv(F.T * design.measure.weights @ F)
assert np.allclose(root(ellipse.x) @ root(ellipse.x).T, W, atol=1e-4)
assert np.allclose(plane.x, 1 / fitted, rtol=1e-4)
assert len(left) <= 6 and np.allclose(powers @ weights, powers.mean(axis=1))
assert by_gap <= by_scaling <= design.value
assert np.allclose([ours, theirs], [0.25, 0.5, 0.25])

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(design, dual_value=-ellipse.fun)
