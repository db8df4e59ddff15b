# %% [markdown]
# # 3. The algorithms
#
# We know the best direction. **How far should each step go, when do we stop, and how long does it
# all take?** This chapter writes out the paper's two algorithms, from its sections 5 and 6. We try
# them on one problem, which is where to measure a polynomial on $[0, 1]$ in order to fit it best.
# The measure says what share of the observations to make at each $x$. The gradient at $x$ is minus
# the variance of the fitted curve there, so it is low where more observations would help. That is
# all we need to know until [chapter 4](04_design.ipynb) derives it.

# %% tags=["parameters"]
degree = 4  # of the polynomial
mesh = 0.01  # of the grid
tol = 1e-5  # for steepest descent

# %% tags=["imports"]
import warnings
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()

# %%
x = ms.grid((0, 1), mesh=mesh)
f = ms.DOptimality(np.vander(x, degree + 1, increasing=True), x)
uniform = np.full(len(x), 1 / len(x))

# %% [markdown]
# ## Steepest descent
#
# The algorithm has three parts: a step, a test, and a rule for the size.
#
# **The step** is that of Corollary 4.2. One sort is enough for it. Line the points up from the
# highest gradient down, and let each give what is still wanted after those before it. (Points with
# equal gradients now give in turn, and not alike. The slope is the same.)


# %%
def take_step(epsilon, weights, gradient):
    order = np.argsort(-gradient)
    before = np.cumsum(weights[order]) - weights[order]
    taken = np.clip(epsilon / 2 - before, 0, weights[order])
    moved = weights.copy()
    moved[order] -= taken
    moved[order[-1]] += taken.sum()
    return moved


# %% [markdown]
# **The test**, `is.optim`, is (2.6) with two tolerances: every atom heavier than `supp_tol` must
# have a gradient within `tol` of the least.


# %%
def is_optim(weights, gradient, tol, supp_tol=1e-9):
    return gradient[weights > supp_tol].max() - gradient.min() < tol


# %% [markdown]
# **The size.** A step that is too long overshoots, and one that is too short wastes a gradient.
# Armijo's rule, which [Polak (1997)](../book/references.bib#polak1997) treats in full, asks a step
# to achieve a share $\alpha$ of the decrease that the linear approximation predicts:
#
# $$ f(\mu + \eta) - f(\mu) \le \alpha \int g\, d\eta. $$
#
# From the last size it goes up or down by a factor $q$, to one that passes while the next larger
# one fails. We take $\alpha = q = 1/2$. No step can be longer than twice the mass.


# %%
def armijo(f, weights, gradient, epsilon):
    value = f.value(weights)

    def passes(size):
        trial = take_step(size, weights, gradient)
        return f.value(trial) - value <= 0.5 * gradient @ (trial - weights)

    while epsilon < 2 * weights.sum() and passes(2 * epsilon):
        epsilon *= 2
    while not passes(epsilon):
        epsilon /= 2
    return epsilon


# %% [markdown]
# **The loop**, `go.steep`, puts them together. Values are cheaper than gradients, so it repeats the
# step along one gradient for as long as the value falls.


# %%
def go_steep(f, weights, tol):
    epsilon, path = 0.2, [weights]
    while not is_optim(weights, gradient := f.gradient(weights), tol):
        epsilon = armijo(f, weights, gradient, epsilon)
        while f.value(trial := take_step(epsilon, weights, gradient)) < f.value(weights):
            weights = trial
        if weights is path[-1]:  # no step helps any more
            break
        path.append(weights)
    return path


path = go_steep(f, uniform, tol)
by_armijo = ms.go_steep(f, tol=tol)
print(f"from {f.value(uniform):.4f} to {f.value(path[-1]):.4f}; the library, {by_armijo.value:.4f}")

# %% [markdown]
# Mass leaves the local maxima of the gradient, and goes to its local minima, or *valleys*. By
# convexity that raises the gradient there, until all the valleys with mass are equally deep.

# %% tags=["hide-input"]
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4))
stems, (curve,) = top.vlines(x, 0, 0, linewidth=2.5), bottom.plot(x, f.gradient(uniform))
bottom.axhline(-(degree + 1), color="C6", linestyle="--", linewidth=1)
top.set(ylabel="mass", ylim=(0, 1.3 * path[-1].max()), title="iteration")
bottom.set(xlabel="x", ylabel="gradient", ylim=(-2.2 * (degree + 1), 0))


def show(iteration):
    stems.set_segments([[(at, 0), (at, mass)] for at, mass in zip(x, path[iteration], strict=True)])
    curve.set_ydata(f.gradient(path[iteration]))
    top.set_title(f"iteration {iteration}")


plots.film(figure, show, np.unique(np.geomspace(1, len(path), 20).astype(int) - 1))

# %% [markdown] tags=["caption"]
# *Figure.* A film of steepest descent, with the weights above and the gradient below. The uniform
# measure turns into five groups of atoms, and the gradient's valleys rise to the dashed level.

# %% [markdown]
# The paper has a second rule for the size, which needs no values of its own. *Count* the steps that
# the last gradient was good for. If there were some, multiply $\varepsilon$ by their number. If
# there were none, multiply it by $q$.

# %%
by_count = ms.go_steep(f, step_rule="count", tol=tol)
print(f"Armijo's rule reaches {by_armijo.value:.4f}, and the count rule {by_count.value:.4f}")

# %% [markdown]
# ## Why it converges, and how fast
#
# Write $\mu_N$ for the measure after $N$ iterations, and $\Delta_N = f(\mu_N) - f^*$ for its error.
# How fast the error falls depends on how far $f$ bends away from its tangent. We say that $f$ has
# **curvature** at most $L$ if
#
# $$ f(\mu + \eta) \le f(\mu) + \int g\, d\eta + \frac{L}{2} \|\eta\|^2 $$
#
# for every step that the descent tries. One lemma gives all our results.
#
# **Lemma (the decrease).** Let $f$ have curvature at most $L$. Suppose that some admissible step
# has a size of at most $D$ and a slope of at most $-\Gamma < 0$. Then one iteration of `go.steep`
# lowers $f$ by at least the smaller of $\Gamma / 4$ and $\Gamma^2 / (4 L D^2)$.
#
# *Proof.* A fraction of an admissible step is admissible. So for $\varepsilon \le D$, the steepest
# step of size $\varepsilon$ has a slope of at most $-\varepsilon \Gamma / D$. Armijo's test passes
# if $L \varepsilon^2 / 2$ is at most half of the size of that slope, and hence whenever
# $\varepsilon \le \min(D, \Gamma / (D L))$. The rule stops within a factor of 2 of a failure, so
# its size is at least half of that minimum. By the test, $f$ then falls by half of the slope's
# size, which is $\varepsilon \Gamma / (2D)$ or more. $\square$
#
# **Theorem (the rate of steepest descent).** Let $f$ be convex with curvature at most $L$, on the
# measures of mass $a$.
#
# 1. If $\Delta_0 \le 4 a^2 L$, then $\Delta_N \le 16\, a^2 L / N$.
# 2. Suppose also that $f$ has *quadratic growth*: there is a $\kappa > 0$ such that each iterate
#    has $\Delta_N \ge \kappa\, \|\mu_N - \mu^*\|^2$, for some minimiser $\mu^*$. Then each
#    iteration removes at least the share $\min(\kappa / L, 1) / 4$ of the error, which therefore
#    falls geometrically.
#
# *Proof.* For the first claim, move all the mass to the minimum of $g$. That step has a size of at
# most $2a$, and its slope is minus the gap, so at most $-\Delta_N$. By the lemma the error falls by
# at least $\Delta_N^2 / (16 a^2 L)$. So $1 / \Delta_N$ grows by at least $1 / (16 a^2 L)$ in each
# iteration. For the second, head straight for the optimum. By convexity the step $\mu^* - \mu_N$
# has a slope of at most $-\Delta_N$, and its size $D$ has $D^2 \le \Delta_N / \kappa$. Put those in
# the lemma. $\square$
#
# Quadratic growth is weaker than *strong convexity*, which would ask $f$ to curve upwards in every
# direction. Our $f$ does not: it sees the measure only through a few moments, so most directions
# are flat. Quadratic growth can still hold: at the optimum, a flat direction either leads to
# another minimiser, or would make a weight negative. On a finite set it does hold, whenever $f$ is
# a strongly convex function of a vector $J$ of integrals. For then $\Delta_N \ge c\, |J - J^*|^2$,
# the minimisers are the solutions of the linear equations $J = J^*$ in the cone, and by the error
# bound of [Hoffman (1952)](../book/references.bib#hoffman1952) the distance to them is at most a
# constant times $|J - J^*|$. That covers our $f$, on the set where it is below its first value. But
# Hoffman's constant is not practical to compute, so the theorem gives the shape of the rate and no
# number.
#
# ### The limit of floating point
#
# On a computer the descent cannot quite arrive. The decrease in the lemma goes like the *square* of
# the gap. So it drowns in the rounding of $f$ when the gap has only half of the machine's digits. A
# run that stalls says so, and returns the best measure that it has seen.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    stalled = ms.go_steep(f, tol=1e-15, max_iter=200_000)
print(caught[0].category.__name__, "-", stalled.status)

# %% [markdown]
# ### Without convexity
#
# The lemma did not use convexity. Take $\Gamma$ to be the gap: each iteration then lowers $f$ by an
# amount that depends only on the gap. If $f$ is bounded below, those amounts must tend to zero, and
# so must the gap. Hence, on a finite set, every limit point of the descent satisfies (2.6). But as
# the paper's section 5 warns, it may be only a local minimum. Let a crowd settle in a landscape $V$
# with two valleys, and let its members like to be near each other. That attraction is concave.


# %%
class Crowd:
    points = ms.grid((0, 1), mesh=0.02)
    V = 40 * (points - 0.2) ** 2 * (points - 0.8) ** 2 - 0.4 * points
    attraction = np.exp(-((points[:, None] - points) ** 2) / 0.05)

    def value(self, weights):
        return self.V @ weights - weights @ self.attraction @ weights / 2

    def gradient(self, weights):
        return self.V - self.attraction @ weights


starts = {"left": 1.0 * (Crowd.points < 0.4), "right": 1.0 * (Crowd.points > 0.6)}
ends = {side: ms.go_steep(Crowd(), start=start) for side, start in starts.items()}
for side, end in ends.items():
    print(f"from the {side:>5}: value {end.value:.4f}, gap {end.gap:.4f}, {end.status}")

# %% tags=["hide-input"]
_, axes = plt.subplots(2, 2, sharex=True, sharey="row", figsize=(8.5, 4))
for (top, bottom), (side, end) in zip(axes.T, ends.items(), strict=True):
    end.plot(ax=[top, bottom])
    top.set(title=f"started on the {side}")
    bottom.get_legend().set_visible(side == "right")
for ax in axes.flat:
    ax.label_outer()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The crowd's final measure above its gradient, from two different starts. Both satisfy
# (2.6), since the gradient is lowest at the atoms, but the right valley is the better one.

# %% [markdown]
# The attraction lowers the gradient wherever the crowd already is. Nobody gains by leaving the left
# valley alone, though all would gain by leaving together. Both gaps are zero, and one answer is
# wrong. That is why the library calls these runs only *converged*.
#
# ## The renormalised method
#
# With $k$ constraints (4.2), each steepest step is a linear program in as many unknowns as there
# are points. Section 6 gives up on choosing what to remove. It shrinks the whole measure, and adds
# a share $\gamma$ of the feasible measure $\nu$ that minimises $\int g\, d\nu$:
#
# $$ \mu \leftarrow (1 - \gamma)\, \mu + \gamma\, \nu. $$
#
# Both are feasible, so their mixture is too. As in Theorem 4.1, $\nu$ needs at most $k$ atoms. Put
# them at $x_1, \dots, x_k$, and write $\mathbb{H}$ for the matrix $[h_i(x_j)]$ and $A$ for the
# column of the $a_i$. Then the constraints fix the masses that are added,
#
# $$ w = \gamma\, \mathbb{H}(x_1, \dots, x_k)^{-1} A, \tag{6.1} $$
#
# and among the tuples for which none is negative, we want the one that minimises the slope of what
# is added, $\sum_j w_j\, g(x_j)$, which is
#
# $$ \gamma\, \big(g(x_1), \dots, g(x_k)\big)\, \mathbb{H}^{-1} A. \tag{6.2} $$
#
# The masses do not depend on $g$, so the procedure `go.renorm` works them out once, for every
# tuple. Like `go.steep`, it repeats a step for as long as the value falls. We stop it on the gap,
# which is just minus the slope towards $\nu$.


# %%
def go_renorm(f, h, a, tol):
    tuples = np.array(list(combinations(range(h.shape[1]), len(a))))
    masses = np.linalg.solve(h[:, tuples].swapaxes(0, 1), a)  # (6.1)
    is_measure = masses.min(axis=1) >= 0
    tuples, masses = tuples[is_measure], masses[is_measure]
    weights = np.bincount(tuples.ravel(), masses.ravel()) / len(tuples)  # a feasible start
    gamma = 0.5
    while True:
        gradient = f.gradient(weights)
        best = np.sum(masses * gradient[tuples], axis=1).argmin()  # (6.2)
        target = np.bincount(tuples[best], masses[best], len(weights))
        step = target - weights
        gap = -gradient @ step
        if gap < tol:
            return weights
        gamma = min(2 * gamma, 1)
        while f.value(weights + gamma * step) - f.value(weights) > -0.5 * gamma * gap:  # Armijo
            gamma /= 2
        while f.value(trial := weights + gamma * (target - weights)) < f.value(weights):
            weights = trial


h, a = np.array([x**0, x]), np.array([1, 0.7])  # the mass and the barycentre
tilted = go_renorm(f, h, a, tol=0.02)
by_library = ms.go_renorm(f, h, a, tol=0.02)
print(f"mass and barycentre: {(h @ tilted).round(9)}")
print(f"value {f.value(tilted):.1f}; the library, {by_library.value:.1f}")

# %% [markdown]
# The table has about $|X|^k$ rows, and in general many of its matrices are singular. But the best
# tuple is a vertex of a small linear program, so the library solves that instead.
#
# The paper stops in another way. It estimates the multipliers of (2.5) by least squares, minimising
#
# $$ \sum_{\text{atoms } x} \big( u \cdot h(x) - g(x) \big)^2, \tag{6.3} $$
#
# and then asks how much mass lies well above that level. Exercise 3 shows how that can fail. The
# library takes the multipliers from the linear program, whose own Lagrange multipliers they are.
#
# This is the method of [Frank and Wolfe (1956)](../book/references.bib#frank1956), also called the
# *conditional gradient* method. It takes the very step that we used to prove the first rate, so a
# bound of order $1 / N$ holds for it too. The second rate does not. The method cannot head straight
# for the optimum, because unless it takes a full step, $\gamma = 1$, it only dilutes a misplaced
# atom and never removes it.
#
# ## The bound and the facts
#
# For a fair comparison we give the renormalised method the mass constraint alone. To draw the first
# bound we need $L$. The curvature of $f$ in the total variation is at most its largest second
# derivative in any one weight. For this $f$ that is the largest value of $g(x)^2$, as
# [chapter 11](11_newton.ipynb) will show, and we take its maximum over the iterates.

# %%
by_renorm = ms.go_renorm(f, h=[x**0], a=[1], start=uniform)
optimum = ms.minimize(f, tol=1e-10)

errors = np.array([f.value(w) for w in path]) - optimum.value
L, N = max(f.gradient(w).min() ** 2 for w in path), np.arange(1, len(path))

# %% tags=["hide-input"]
_, axes = plt.subplots(1, 2, sharey=True, figsize=(8.5, 3.8))
tracks = {
    "steepest, Armijo": errors[1:],
    "steepest, count": by_count.history["value"][1:] - optimum.value,
    "renormalised": by_renorm.history["value"][1:] - optimum.value,
}
for ax in axes:
    for name, track in tracks.items():
        ax.semilogy(np.arange(1, len(track) + 1), np.maximum(track, 1e-13), label=name)
    ax.semilogy(N, 16 * L / N, "C6--", linewidth=1, label=f"the bound 16 L / N, with L = {L:.0f}")
axes[0].set(xscale="log", xlabel="iteration N", ylabel="error")
axes[1].set(xlabel="iteration N", xlim=(0, len(path)))
ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The errors of three runs and the bound of order $1 / N$, on logarithmic axes and on
# semi-logarithmic ones. A rate of $1 / N$ is a straight line on the left, as for the renormalised
# method. A geometric rate is a straight line on the right, as for steepest descent between its
# drops.

# %% [markdown]
# The theorem has the shapes right, and the constants far too cautious. The renormalised method runs
# parallel to the bound, so each further digit costs it ten times the work, but it is about a
# thousand times below that bound. Steepest descent does fall geometrically, with a sudden drop
# whenever it empties a wrong node. The bound is loose because the curvature is largest near the
# uniform start, and is only 25 at the optimum. The geometric rate is slow because moving mass
# between neighbouring nodes hardly changes $f$, so $\kappa$ is tiny on a fine grid. The lead of
# steepest descent is no law: on a mixture, in [chapter 11](11_newton.ipynb), it does no better than
# its rival for thousands of iterations.
#
# ## The answer
#
# Choose the step size by Armijo's rule, with $\alpha = 1/2$, and stop when (2.6) holds to a
# tolerance. For a convex functional that takes the error down like $1 / N$ at worst, and
# geometrically at best. It still means thousands of iterations, which [chapter 11](11_newton.ipynb)
# cuts to a handful. The next four chapters solve the paper's examples, starting with
# [optimal design](04_design.ipynb).
#
# ## Exercises
#
# **1.** Write `go.steep` with the count rule.

# %% [markdown] tags=["solution"]
# *Solution.* Only the choice of $\varepsilon$ changes.


# %% tags=["solution"]
def go_steep_counting(f, weights, tol):
    epsilon = 0.2
    while epsilon > 1e-16 and not is_optim(weights, gradient := f.gradient(weights), tol):
        steps = 0
        while f.value(trial := take_step(epsilon, weights, gradient)) < f.value(weights):
            weights, steps = trial, steps + 1
        epsilon *= steps or 0.5
    return weights


counted = go_steep_counting(f, uniform, tol)
print(f"{f.value(counted):.4f}")

# %% [markdown]
# **2.** If the total mass is 1 and `is_optim` holds, how large can the error be?

# %% [markdown] tags=["solution"]
# *Solution.* The gap is the integral of $g - \min g$. The heavy atoms give it less than `tol`, and
# the light ones at most their mass times the range of $g$. So many light atoms can hide a large
# gap, which is why the library tests the gap as well. Here half of the mass is misplaced, in a
# thousand light atoms.

# %% tags=["solution"]
light, slopes = np.r_[0.5, np.full(1000, 0.0005)], np.r_[0, np.ones(1000)]
is_fooled = is_optim(light, slopes, tol=1e-12, supp_tol=1e-3)
print(f"is_optim says {is_fooled}; the gap is {slopes @ light - slopes.min():.2f}")

# %% [markdown]
# **3.** On the points $-1, 0, 1$, fix the mass at 1 and the barycentre at 0. Let $\mu = \delta_0$
# and $g(x) = x$. Is $\mu$ optimal? What does the regression (6.3) say?

# %% [markdown] tags=["solution"]
# *Solution.* It is, with $u = (0, 1)$. But one atom cannot determine two multipliers, and least
# squares returns $u = 0$. The atom then seems to lie a whole unit above the least of $g - u h$, so
# the paper's test would never stop.

# %% tags=["solution"]
w, g, rows = np.array([0, 1.0, 0]), np.array([-1, 0, 1.0]), np.array([[1, 1, 1], [-1, 0, 1]])
u = np.linalg.lstsq(rows[:, w > 0].T, g[w > 0])[0]
height = (g - u @ rows)[1] - (g - u @ rows).min()
is_optimal = ms.is_optim_renorm(w, g, rows, tol=1e-6, supp_tol=1e-6)
print(
    f"by regression the atom is {height:.0f} too high; by the program it is optimal: {is_optimal}"
)

# %% [markdown]
# **4.** Model this one yourself. Drivers share three roads between two towns. With a share $w$ of
# the traffic, the roads take $10 + 40 w$, $20 + 20 w$ and $35 + 5 w$ minutes. Every driver changes
# road if another is quicker. Find a functional whose steepest descent is this behaviour, and find
# where it ends.

# %% [markdown] tags=["solution"]
# *Solution.* Mass moves from where the gradient is high to where it is low, so the gradient must be
# the travel time. The functional is then the sum of the integrals of the three times, and (2.6)
# says that all the roads in use take equally long. Each time grows with its own traffic, so the
# functional is *strictly* convex, and this equilibrium is the only one. In traffic theory it is
# Wardrop's equilibrium, and the functional is Beckmann's.


# %% tags=["solution"]
class Roads:
    empty, slowing = np.array([10, 20, 35]), np.array([40, 20, 5])

    def value(self, weights):
        return self.empty @ weights + self.slowing @ weights**2 / 2

    def gradient(self, weights):
        return self.empty + self.slowing * weights


traffic = go_steep(Roads(), np.full(3, 1 / 3), tol=1e-4)[-1]
print("shares:", traffic.round(3), "minutes:", Roads().gradient(traffic).round(2))

# %% [markdown]
# ## Notes
#
# The two procedures are from sections 5 and 6 of
# [Molchanov and Zuyev (2002)](../book/references.bib#molchanov2002), and the rule for the size is
# that of [Armijo (1966)](../book/references.bib#armijo1966). For optimal design, the renormalised
# method with the mass alone was found by [Wynn (1970)](../book/references.bib#wynn1970) and by
# [Fedorov (1972)](../book/references.bib#fedorov1972), and statisticians know it as the *vertex
# direction* method. Steepest descent belongs to the variants of Frank-Wolfe that can also take mass
# away. [Lacoste-Julien and Jaggi (2015)](../book/references.bib#lacoste2015) prove geometric rates
# for several of those, and [chapter 14](14_methods.ipynb) races them.

# %% tags=["checks"]
for value in (f.value(path[-1]), f.value(counted), by_armijo.value, by_count.value):
    assert -1e-9 <= value - optimum.value <= tol
for w in path[:: len(path) // 20 + 1]:
    g = f.gradient(w)
    assert np.isclose(g @ take_step(0.1, w, g), g @ ms.take_step(0.1, w, g))
    assert is_optim(w, g, 0.1) == ms.is_optim(w, g, 0.1, 1e-9)
# With no ties to break, Armijo's rule takes our loop through the library's own iterates.
uneven = np.random.default_rng(0).dirichlet(np.full(len(x), 20))
ours = [f.value(w) for w in go_steep(f, uneven, 0.1)[:5]]
assert np.allclose(ours, ms.go_steep(f, start=uneven, tol=0.1).history["value"][:5])
assert stalled.status == "stalled" and stalled.value <= by_armijo.value + 1e-12
assert all(end.status == "converged" for end in ends.values())
assert ends["left"].value > ends["right"].value + 0.1
assert np.allclose(h @ tilted, a) and abs(f.value(tilted) - by_library.value) < 0.02
assert by_renorm.value - by_renorm.gap <= optimum.value <= by_renorm.value
assert np.all(errors[1:] <= 16 * L / N) and errors[0] <= 4 * L
assert np.isclose(f.gradient(uniform).min() ** 2, f.hessian(uniform, np.arange(len(x))).max())
assert np.allclose(traffic, [0.5, 0.5, 0], atol=1e-4)
assert height == 1 and is_optimal and is_fooled
if (degree, mesh, tol) == (4, 0.01, 1e-5):
    slow = tracks["renormalised"]
    assert 0.05 < slow[999] / slow[99] < 0.3 and 300 < 16 * L / 1000 / slow[999] < 3000
    assert min(by_armijo.iterations, len(path)) > 500 and errors[-1] < 1e-5 * slow[len(path)]

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(optimum, armijo_iterations=by_armijo.iterations, count_iterations=by_count.iterations)
