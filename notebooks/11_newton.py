# %% [markdown]
# # 11. From steepest descent to Newton
#
# The paper's algorithm takes about a thousand iterations for Fig. 1a, and `minimize` takes a
# handful. **What does it do differently?** Two things, and in this chapter we build both in about
# forty lines. It uses second derivatives, and it asks for them only on a few points.

# %% tags=["parameters"]
degree = 4  # of the polynomial
mesh = 0.01  # of the grid
size = 1000  # of the sample in the mixture
seed = 0

# %% tags=["imports"]
import warnings
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=3, suppress=True)

# %% [markdown]
# ## Why steepest descent is slow
#
# The *Hessian* $Q(x, x')$ is the rate at which the gradient at $x$ changes as mass is added at
# $x'$. With it, $f$ has the quadratic model
#
# $$ \begin{aligned} f(\mu + \eta) \approx f(\mu) &+ \int g\, d\eta \\ &+ \frac12 \iint Q\, d\eta\,
# d\eta. \end{aligned} $$
#
# Differentiating the gradients of chapters [4](04_design.ipynb) and [5](05_mixtures.ipynb) once
# more gives, for a design and for a mixture,
#
# $$ \begin{aligned} Q(x, x') &= \big(F(x)\, \mathcal{I}^{-1} F(x')^\top\big)^2, \\ Q(x, x') &=
# \sum_i \frac{p_x(y_i)\, p_{x'}(y_i)}{p_\mu(y_i)^2}. \end{aligned} $$
#
# On finitely many points $Q$ is a symmetric matrix, and its eigenvalues are the curvatures of $f$
# along its principal directions. Here they are for the atoms of the optimal design. We write the
# polynomial in powers of $2x - 1$, which keeps the matrices well conditioned. As chapter 4 showed,
# that changes the value by a constant, and nothing else.

# %%
x = ms.grid((0, 1), mesh=mesh)
F = np.vander(2 * x - 1, degree + 1)
design = ms.DOptimality(F, x)
best = ms.minimize(design, tol=1e-12)

atoms = np.flatnonzero(best.measure.weights)
Q = (F[atoms] @ np.linalg.solve(F.T * best.measure.weights @ F, F[atoms].T)) ** 2
curvatures = np.linalg.eigvalsh(Q)
print("its eigenvalues:", curvatures)

# %% [markdown]
# The largest eigenvalue is about a thousand times the smallest. That ratio is the **condition
# number**, and it is roughly the number of steps that a gradient method needs for each digit. The
# small eigenvalues belong to moving mass between two neighbouring nodes, which hardly changes $f$.
# A method that knows only slopes must keep its steps short enough for the strongest curvature, and
# so creeps along the weakest. A finer grid makes that worse.
#
# **Newton's method** goes straight to the minimum of the model, whatever its shape. On the whole
# grid that would take a matrix of size $|X|^2$, and time $|X|^3$. But the optimum has few atoms.
#
# ## The working set
#
# So we let only a few points take part in a step, and call them the **working set**. The atoms
# must, of course. A new atom is wanted where the gradient lies below its level, and one point for
# each such valley is enough, since the points of one valley have nearly the same features. All the
# other points keep a weight of zero for this step, and are looked at again in the next.


# %%
def working_set(weights, gradient):
    level = gradient @ weights / weights.sum()
    padded = np.r_[np.inf, gradient, np.inf]
    is_valley = (gradient <= padded[:-2]) & (gradient <= padded[2:])
    return np.flatnonzero((weights > 0) | (is_valley & (gradient < level)))


# %% [markdown]
# ## The step
#
# On the working set we minimise the quadratic model, keeping the mass fixed and the weights
# non-negative. That is a **quadratic program**. If we knew which weights end up positive, its
# minimum would solve linear equations on those points. They say that the model's gradient is on a
# level, as in (2.6), and that the mass is kept:
#
# $$ g + Q \eta = u \mathbf{1}, \qquad \mathbf{1}^\top \eta = 0. $$
#
# We do not know those points, so we guess them and correct the guess. This is an **active-set
# method**.
#
# 1. Solve the equations on the points with positive weight.
# 2. Move towards that solution. If a weight reaches zero on the way, drop its point and return
#    to 1.
# 3. Otherwise add the point where $g + Q \eta - u$ is most negative, and return to 1. Stop when
#    there is no such point.
#
# The model falls at every move, so no set of points is solved to the end twice, and the method
# stops after finitely many. In the code, a tiny addition to the diagonal keeps the equations
# solvable when there are more points than $Q$ has rank.


# %%
def newton_target(w, g, Q):
    Q = Q + 1e-12 * np.diag(Q.diagonal())
    target, free = w.copy(), np.flatnonzero(w)
    for _ in range(10 * len(w)):  # a limit, in case rounding makes it go in circles
        ones = np.ones((len(free), 1))
        equations = np.block([[Q[np.ix_(free, free)], -ones], [ones.T, 0]])
        solution = np.linalg.solve(equations, np.r_[-(g + Q @ (target - w))[free], 0])
        step, u = solution[:-1], solution[-1]
        room = np.divide(target[free], -step, out=np.ones(len(free)), where=step < 0)
        target[free] += min(room.min(), 1) * step
        if room.min() < 1:
            target[free[room.argmin()]] = 0
            free = np.delete(free, room.argmin())
            continue
        reduced = np.where(target > 0, 0, g + Q @ (target - w) - u)
        if reduced.min() >= 0:
            break
        free = np.union1d(free, reduced.argmin())
    return target


# %% [markdown]
# ## The loop
#
# Far from the optimum the model can mislead, so we guard the step with Armijo's test. Near it a
# full step achieves just half of the decrease that its slope predicts, so the $\alpha = 1/2$ of
# chapter 3 might refuse it. We take $\alpha = 0.1$, with an allowance for the rounding of $f$. The
# gap comes from the gradient on *all* the points, so the proof is as good as ever, however badly
# the set was chosen.


# %%
def newton(f, weights, tol=1e-10, choose=working_set):
    for _ in range(100):
        value, gradient = f.value(weights), f.gradient(weights)
        gap = gradient @ weights - weights.sum() * gradient.min()
        yield weights, gap
        if gap <= tol * abs(gradient @ weights):
            return
        few = choose(weights, gradient)
        step = -weights
        step[few] += newton_target(weights[few], gradient[few], f.hessian(weights, few))
        while f.value(weights + step) > value + 0.1 * gradient @ step + 1e-14 * abs(value):
            step /= 2
        weights = weights + step


def spread(f, count):
    """A start with a few evenly spaced atoms."""
    return np.bincount(np.linspace(0, len(f.points) - 1, count).round().astype(int)) / count


path, gaps = zip(*newton(design, spread(design, degree + 1)), strict=True)
print(f"our value {design.value(path[-1]):.9f}; the library's {best.value:.9f}")

# %% tags=["hide-input"]
_, axes = plt.subplots(2, 4, sharex=True, sharey="row", figsize=(9, 3.8))
for (top, bottom), n in zip(axes.T, np.minimum([0, 1, 2, 99], len(path) - 1), strict=True):
    gradient = design.gradient(path[n])
    new = np.setdiff1d(working_set(path[n], gradient), np.flatnonzero(path[n]))
    ms.Measure(x, path[n]).plot(top).set(title=f"iteration {n}")
    bottom.plot(x, gradient)
    bottom.axhline(-(degree + 1), color="C6", linestyle="--", linewidth=1)
    bottom.plot(x[path[n] > 0], gradient[path[n] > 0], "C1o", markersize=4, label="atoms")
    bottom.plot(x[new], gradient[new], "C2v", label="valleys that join them")
    bottom.set(xlabel="x", ylabel="gradient")
for ax in axes.flat:
    ax.label_outer()
ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* Four iterations of Newton's method on the design, with the weights above and the
# gradient below. Triangles mark the valleys that join the working set. The first step moves about
# half of each misplaced atom to its valley, and the next ones finish the move.

# %% [markdown]
# How fast is this? Once the working set holds the optimal atoms, the method is Newton's method for
# a smooth function of a few weights, and the classical theorem applies.
#
# **Theorem (quadratic convergence).** Let $X$ be finite, and let $f$ be convex with three
# continuous derivatives near a minimiser $\mu^*$. Suppose that $Q$ is positive definite on the
# atoms of $\mu^*$, and that the gradient is strictly above the level at all other points. Then from
# any start on those atoms that is close enough, full steps are taken, no other point joins, and for
# some constant $\Lambda$,
#
# $$ \|\mu_{N + 1} - \mu^*\| \le \Lambda\, \|\mu_N - \mu^*\|^2. $$
#
# *Proof.* By continuity, the atoms keep positive weights near $\mu^*$, and the other points stay
# above the level. So the step solves the linear equations on the atoms. By Taylor's theorem, the
# step $\mu^* - \mu_N$ solves the same equations, but for a remainder of the order of its squared
# size. The equations have a bounded inverse, so the two steps differ by that order too. Such a step
# lowers $f$ by nearly half of its slope's size, and so passes the test for any $\alpha < 1/2$.
# $\square$
#
# ## The race
#
# We give the paper's two methods 3,000 iterations on the design, and on a mixture.

# %%
y, means = datasets.two_normals(size, seed=seed), ms.grid((0, 1), mesh=mesh)
mixture = ms.MixtureLikelihood(stats.norm.pdf(y[:, None], means, 0.1), means)


def race(f, start):
    tracks = {}
    for name, method in [
        ("renormalised", "renorm"),
        ("steepest", "steepest"),
        ("minimize", "newton"),
    ]:
        with warnings.catch_warnings(action="ignore", category=ms.ConvergenceWarning):
            history = ms.minimize(f, method=method, start=start, tol=1e-10, max_iter=3000).history
        tracks[name] = history["seconds"], history["gap"]
    began = perf_counter()
    tracks["our forty lines"] = np.array(
        [(perf_counter() - began, g) for _, g in newton(f, start)]
    ).T
    return tracks


races = {"design": race(design, spread(design, degree + 1))}
races["mixture"] = race(mixture, spread(mixture, 6))

# %% tags=["hide-input"]
figure, axes = plt.subplots(2, 2, sharey="row", figsize=(8.5, 5.4))
for (left, right), (problem, tracks) in zip(axes, races.items(), strict=True):
    for name, (seconds, track) in tracks.items():
        least = np.minimum.accumulate(np.maximum(track, 1e-12))
        style = "o-" if len(track) < 100 else "-"
        left.loglog(np.arange(1, len(track) + 1), least, style, markersize=3, label=name)
        right.loglog(seconds, least, style, markersize=3)
    left.set(xlabel="iteration + 1", ylabel="least gap so far", title=problem)
    right.set(xlabel="seconds", title=problem)
figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=4)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The least gap so far against iterations and against seconds, for four methods on two
# problems. The two versions of Newton's method reach rounding error in about a dozen iterations or
# fewer. The paper's methods never get there.

# %% [markdown]
# Newton's method spends its first steps on finding the atoms. Once it has them, the number of right
# digits doubles with each step, which is quadratic convergence. It also gets past the place where
# steepest descent stalls, because its step comes from the gradient, and not from comparing values.
#
# The race also corrects an impression from [chapter 3](03_algorithms.ipynb). On the design,
# steepest descent pulls far ahead of the renormalised method. On the mixture it does no better,
# through all 3,000 iterations. Its geometric rate is real, but the constant $\kappa$ of that rate
# is tiny here: neighbouring normal densities are so alike that the likelihood is nearly flat in
# many directions. None of the four first-order methods of [chapter 14](14_methods.ipynb) does well
# on it. Newton's method is untroubled, because it divides each slope by its curvature.
#
# ## The answer
#
# Use the gradient to choose a few points, and the Hessian to share the mass among them. The library
# adds what our forty lines lack: other constraints, valleys in more dimensions, care with badly
# scaled input, and a cheaper step for optima with thousands of atoms. The idea is the same.
#
# ## Exercises
#
# **1.** Let only the deepest valley join the atoms. What happens to the number of iterations, for a
# polynomial of degree 12? Start from atoms at $\cos(j \pi / 12)$.

# %% [markdown] tags=["solution"]
# *Solution.* Each atom now has to wait for its turn to move, so it takes several times as many.

# %% tags=["solution"]
fine = ms.grid((-1, 1), mesh=0.002)
wiggly = ms.DOptimality(np.polynomial.legendre.legvander(fine, 12), fine)


def deepest_only(weights, gradient):
    return np.union1d(np.flatnonzero(weights), gradient.argmin())


cosines = np.bincount(np.round(500 + 500 * np.cos(np.arange(13) * np.pi / 12)).astype(int)) / 13
counts = [len(list(newton(wiggly, cosines, choose=c))) for c in (working_set, deepest_only)]
print(f"about {counts[1] / counts[0]:.0f} times as many iterations")

# %% [markdown]
# **2.** Derive the Hessian of the [coverage](07_coverage.ipynb) functional, and check it.

# %% [markdown] tags=["solution"]
# *Solution.* It is the integral over $z$ of $K(z, x)\, K(z, x')\, e^{-K\mu(z)}$. For discs it is
# the uncovered area that two of them share, so far-apart points do not interact.

# %% tags=["solution"]
K, w, three = np.abs(x[:, None] - x) <= 0.2 + 1e-9, np.full(len(x), 3 / len(x)), [0, 1, len(x) - 1]
shared = K[:, three].T * np.exp(-(K @ w)) @ K[:, three] / len(x)
by_library = ms.UncoveredVolume(x, 0.2).hessian(w, np.array(three))
print(shared[0], by_library[0])

# %% [markdown]
# **3.** How does the work grow as the mesh shrinks? Try the design on 101, 1,001 and 10,001 nodes.

# %% [markdown] tags=["solution"]
# *Solution.* The working set stays the same size, and the iterations grow by only a few for each
# factor of ten. So the time is little more than that of the gradients.

# %% tags=["solution"]
iterations = []
for n in (101, 1001, 10_001):
    f = ms.DOptimality(np.vander(np.linspace(-1, 1, n), degree + 1))
    iterations.append(len(list(newton(f, spread(f, degree + 1)))))
print(f"100 times the nodes take about {iterations[-1] / iterations[0]:.0f} times the iterations")

# %% [markdown]
# **4.** Model this one yourself. You may split your wealth among three bets, again and again. In
# three equally likely cases they return $(2, 0.5, 0.9)$, $(0.5, 2, 0.9)$ and $(1, 1, 0.9)$ times
# the stake. Wealth grows fastest in the long run if the mean logarithm of the return is greatest.
# Which functional of this book is that? Solve it with our `newton`.

# %% [markdown] tags=["solution"]
# *Solution.* The return in each case is linear in the shares, and we maximise a sum of logarithms.
# So it is the mixture's likelihood, with the cases as observations and the returns as densities.
# Neither of the first two bets grows by itself, but half on each does.

# %% tags=["solution"]
bets = ms.MixtureLikelihood([[2, 0.5, 0.9], [0.5, 2, 0.9], [1, 1, 0.9]])
*_, (stakes, _) = newton(bets, np.full(3, 1 / 3))
print("shares:", stakes, f"growth by a factor of {np.exp(-bets.value(stakes) / 3):.3f} a round")

# %% [markdown]
# ## Notes
#
# None of these ideas is ours. The active-set method is that of
# [Lawson and Hanson (1995)](../book/references.bib#lawson1995) for non-negative least squares. For
# mixtures, adding all the valleys at once and then taking one constrained Newton step is the
# algorithm of [Wang (2007)](../book/references.bib#wang2007). The *support reduction* algorithm of
# [Groeneboom et al. (2008)](../book/references.bib#groeneboom2008) is a close relative. Chapters 9
# and 10 of [Boyd and Vandenberghe (2004)](../book/references.bib#boyd2004) give the theory of
# Newton's method, with the phase before the quadratic convergence begins.
# [Chapter 14](14_methods.ipynb) sets these methods beside the others.

# %% tags=["checks"]
assert np.allclose(Q, design.hessian(best.measure.weights, atoms))
assert np.allclose(shared, by_library)
assert abs(design.value(path[-1]) - best.value) < 1e-9 and gaps[-1] < 1e-10 * (degree + 1)
for tracks, level in zip(races.values(), [degree + 1, size], strict=True):
    ours = tracks["our forty lines"][1]
    assert len(ours) < 30 and ours[-1] <= 1e-10 * level
assert counts[1] > 3 * counts[0] and max(iterations) < 30
if (degree, mesh, size, seed) == (4, 0.01, 1000, 0):
    assert all(tracks["renormalised"][1].min() > 1e-7 for tracks in races.values())
    assert 500 < curvatures[-1] / curvatures[0] < 2000
assert np.allclose(stakes, [0.5, 0.5, 0])

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best, iterations=len(path) - 1)
