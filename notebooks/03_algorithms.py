# %% [markdown]
# # The algorithms
#
# We know the best direction. **How far should each step go, when do we stop, and how long does it
# all take?** This chapter runs the paper's two algorithms (sections 5 and 6) and the library's
# Newton method on one problem: the best design for a polynomial on $[0, 1]$.

# %% tags=["parameters"]
degree = 4  # of the polynomial
mesh = 0.01  # of the grid
tol = 1e-5  # for steepest descent

# %%
import warnings
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
x = ms.grid((0, 1), mesh=mesh)
f = ms.DOptimality(np.vander(x, degree + 1, increasing=True), x)
uniform = np.full(len(x), 1 / len(x))

# %% [markdown]
# ## Steepest descent
#
# The procedure `go.steep` is a short loop. Compute the gradient. Stop if (2.6) holds: `is_optim`
# asks whether every atom heavier than `supp_tol` has a gradient within `tol` of the least.
# Otherwise take the step of Corollary 4.2, and repeat it along the same gradient for as long as the
# value falls, since values are cheaper than gradients. Here it is, with the crudest rule for the
# size: halve it after a failure.

# %%
weights, epsilon, snapshots = uniform, 0.2, {}
for iteration in range(101):
    snapshots[iteration] = weights
    gradient = f.gradient(weights)
    if ms.is_optim(weights, gradient, tol, supp_tol=1e-9):
        break
    while f.value(trial := ms.take_step(epsilon, weights, gradient)) < f.value(weights):
        weights = trial
    if weights is snapshots[iteration]:
        epsilon /= 2
assert f.value(weights) < f.value(uniform)

_, axes = plt.subplots(1, 4, sharey=True, figsize=(8.5, 2.4))
for ax, count in zip(axes, np.minimum([0, 3, 10, 100], iteration), strict=True):
    ms.Measure(x, snapshots[count]).plot(ax).set(title=f"iteration {count}")
    ax.label_outer()
plt.show()

# %% [markdown]
# The flat measure is eaten away from the top of the gradient, and a few atoms grow.
#
# ### Two rules for the step size
#
# A size that can only shrink soon crawls. The paper offers two rules that also let it grow.
#
# - **Count.** If the last gradient was good for $k \ge 1$ steps, multiply $\varepsilon$ by $k$. If
#   it was good for none, multiply it by $\beta < 1$.
# - **Armijo.** Among the sizes $\beta^m \varepsilon$, take one that delivers a share $\alpha$ of
#   the decrease that the gradient promises, $f(\mu + \eta) - f(\mu) \le \alpha \int d_f\, d\eta$,
#   while the next larger size does not.
#
# The library uses $\alpha = \beta = 1/2$.

# %%
armijo = ms.go_steep(f, step_rule="armijo", tol=tol)
count = ms.go_steep(f, step_rule="count", tol=tol)
assert abs(armijo.value - count.value) <= tol
print(f"Armijo {armijo.value:.4f}, count {count.value:.4f}")

# %% [markdown]
# ### The limit of floating point
#
# In exact arithmetic this reaches the minimum of a convex functional. On a computer it cannot
# quite. Near the minimum the value changes like the *square* of the gap, so the test $f_1 < f$
# drowns in rounding when the gap has only about half of the machine's digits. A run that stalls
# says so, and returns the best measure that it has seen.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    stalled = ms.go_steep(f, tol=1e-15)
assert not stalled.converged and stalled.value <= armijo.value + 1e-12
print(caught[0].category.__name__, "-", stalled.status)

# %% [markdown]
# ## The renormalised method
#
# With $k$ constraints $\int h\, d\mu = a$, each steepest step is a linear program in as many
# unknowns as there are points. Section 6 gives up on choosing what to remove. It shrinks the whole
# measure, and adds the feasible measure $\nu$ that the gradient likes best:
#
# $$ \mu \leftarrow (1 - \gamma)\, \mu + \gamma\, \nu. $$
#
# Both are feasible, so their mixture is too. As in Theorem 4.1, $\nu$ needs at most $k$ atoms. The
# paper finds them by trying every $k$-tuple of points and solving (6.1) for its masses, which takes
# $|X|^k$ solves, many of them singular. But the best tuple is just a vertex of a small linear
# program, so `take_step_renorm` solves that. With $\gamma = 1$ it returns $\nu$ itself, and we can
# compare it with trying every pair.

# %%
h, a = np.array([x**0, x]), np.array([1, 0.7])
gradient = f.gradient(uniform)
vertex = ms.take_step_renorm(1, uniform, gradient, h, a)

pairs = np.array(list(combinations(range(len(x)), 2)))
masses = np.linalg.solve(h[:, pairs].swapaxes(0, 1), a)
slopes = np.sum(masses * gradient[pairs], axis=1)[masses.min(axis=1) >= 0]
assert np.isclose(gradient @ vertex, slopes.min()) and np.count_nonzero(vertex) <= 2
print(f"the best of {len(pairs)} pairs has slope {slopes.min():.4f}")

# %% [markdown]
# The same program supplies a feasible start, and its dual solution supplies the multipliers for the
# stopping test. (The paper estimates them by regression on the support, which breaks down when
# there are fewer atoms than constraints.)
#
# This is the method of Frank and Wolfe. It never empties a point, it only dilutes it, so its error
# falls like one over the number of steps. For a fair race we give it the mass constraint alone.

# %%
renorm = ms.go_renorm(f, h=[x**0], a=[1], start=uniform)
assert renorm.value - renorm.gap <= armijo.value
print(f"renormalised {renorm.value:.1f}")

# %% [markdown]
# ## Newton's method on a working set
#
# Both methods use only the gradient, and zigzag once they are near. The optimum has few atoms, so
# second derivatives are cheap if we ask for them only where they matter. `minimize` repeats three
# steps, which go beyond the paper:
#
# 1. Compute the gradient on all points. Stop if the gap is small.
# 2. Join the valleys of the gradient to the atoms.
# 3. On that small set, minimise the quadratic model of $f$ under the constraints, and search along
#    the step. Points whose weight reaches zero leave.

# %%
newton = ms.minimize(f, tol=1e-10)
results = {"steepest, Armijo": armijo, "steepest, count": count, "renormalised": renorm}
for result in results.values():
    assert result.value - result.gap - 1e-9 <= newton.value <= result.value + 1e-9
print(f"Newton {newton.value:.8f}, {newton.message}")

plots.plot_convergence(results | {"Newton": newton})
plt.show()

# %% [markdown]
# ## The answer
#
# The paper's methods start from the uniform measure, and Newton's from a few well-spread points. On
# these logarithmic axes the renormalised method follows a straight line: each further digit costs
# about ten times the work. Steepest descent does better, and speeds up once only the right atoms
# are left. Newton's method needs a handful of steps, and gains more digits with each.

# %%
assert newton.iterations <= 30
if (degree, mesh, tol) == (4, 0.01, 1e-5):
    assert 20 * newton.iterations < min(armijo.iterations, count.iterations)
    assert renorm.gap > 10 * max(armijo.gap, count.gap)

# %% [markdown]
# The next four chapters solve the paper's examples with its own algorithms, and use Newton's method
# to check them. First comes [optimal design](04_design.ipynb).

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(newton, armijo_iterations=armijo.iterations, count_iterations=count.iterations)
