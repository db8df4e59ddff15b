# %% [markdown]
# # Optimal design
#
# You are calibrating an instrument whose response is a polynomial in a setting $x \in [0, 1]$, and
# every measurement is noisy and costly. **At which settings should you measure?** Spreading them
# evenly seems safe. It is wasteful. This chapter covers sections 3.1 and 7.1 of the paper.

# %% tags=["parameters"]
degree = 4  # of the polynomial; the paper's "order 4" has five parameters
mesh = 0.01  # of the grid
barycentre = 0.7  # the mean setting, in the constrained problem
rows = 40  # patients to choose from the real data

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint
from sklearn.datasets import load_diabetes

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=3, suppress=True)

# %% [markdown]
# ## The functional
#
# In the regression $y = F(x)\, \beta + \text{noise}$, with a row $F(x)$ of $m$ regressors, let
# $\mu$ say what share of the measurements is made at each $x$. The least-squares estimate of
# $\beta$ then has a covariance in proportion to the inverse of the *information matrix*
#
# $$ M(\mu) = \int F(x)^\top F(x)\, \mu(dx). $$
#
# A *D-optimal* design makes the confidence ellipsoid as small as it can be:
#
# $$ f(\mu) = -\log \det M(\mu), \qquad d_f(x, \mu) = -F(x)\, M(\mu)^{-1} F(x)^\top. $$
#
# The gradient is *minus* the variance of the fitted curve at $x$. (The paper's text drops the
# sign.) So steepest descent does the natural thing: it measures more where the fit is least sure.

# %%
x = ms.grid((0, 1), mesh=mesh)
f = ms.DOptimality(np.vander(x, degree + 1, increasing=True), x)

free, best = ms.go_steep(f), ms.minimize(f, tol=1e-10)
assert best.certified and -1e-9 <= free.value - best.value <= 1e-5
print(f"go_steep {free.value:.4f}, certified optimum {best.value:.8f}")

# %% [markdown]
# The variance always averages to $m$ under the design, so the level of (2.6) must be $-m$: a design
# is optimal when no prediction has a variance above the number of parameters. This is the
# equivalence theorem of Kiefer and Wolfowitz.
#
# On the whole interval the solution is known. It has equal masses at the two ends and at the
# turning points of the Legendre polynomial of that degree. A grid can only split such an atom
# between its two nearest nodes, so we merge neighbours before comparing.

# %%
assert np.isclose(best.multipliers[0], -(degree + 1))

turning = np.polynomial.Legendre.basis(degree, domain=(0, 1)).deriv().roots().real
atoms = best.measure.merged(mesh)
assert np.allclose(atoms.points, np.r_[0, turning, 1], atol=mesh)
print("found:", atoms.points, "with masses", atoms.weights)
print("exact:", np.r_[0, turning, 1])

# %% [markdown]
# ## A fixed barycentre
#
# Now let the mean setting be prescribed, $\int x\, \mu(dx) = 0.7$ in the paper. With two
# constraints we use the renormalised method, which finds its own start. It is slow, so its
# tolerance is loose.

# %%
constrained = ms.go_renorm(f, h=[x**0, x], a=[1, barycentre])
exact = ms.minimize(f, constraints=LinearConstraint(x, barycentre, barycentre), tol=1e-10)
assert exact.certified and -1e-9 <= constrained.value - exact.value <= 1e-2
print(f"go_renorm {constrained.value:.2f}, certified optimum {exact.value:.8f}")
print("multipliers:", exact.multipliers)

# %%
plots.figure_1(free, constrained)
plt.show()

# %% [markdown]
# This is the paper's Fig. 1. The dashed line is the level of Theorem 2.1. It is flat in (b). In (d)
# it is $u_1 + u_2 x$, and the gradient again touches it at every atom of the certified optimum.

# %%
excess = exact.gradient - exact.multipliers @ [x**0, x]
assert excess.min() > -1e-7 and excess[exact.measure.weights > 0].max() < 1e-6
print("atoms: ", exact.measure.support().points)
print("masses:", exact.measure.support().weights)

# %% [markdown]
# ## Real data: whom to follow up
#
# The diabetes data of Efron, Hastie, Johnstone and Tibshirani (2004), which come with scikit-learn,
# give ten measurements on each of 442 patients. Suppose that we can afford to observe the outcome
# for only some of them, and will regress it on those measurements. The points are now the patients.
# Nobody can be chosen twice, so we cap each weight at one over the number to be chosen.

# %%
patients = load_diabetes().data
F = np.column_stack([np.ones(len(patients)), patients])
information = ms.DOptimality(F)
relaxed = ms.minimize(information, upper=1 / rows)
chosen = np.argsort(-relaxed.measure.weights, kind="stable")[:rows]

# %% [markdown]
# We took the patients with the largest weights. Every choice of that many patients is a feasible
# measure, so none can beat the optimal one. The *efficiency* of a choice compares the two: at 50%,
# it needs twice the patients for the same precision.


# %%
def efficiency(choice):
    weights = np.bincount(choice, minlength=len(F)) / rows
    return np.exp((relaxed.value - relaxed.gap - information.value(weights)) / F.shape[1])


rng = np.random.default_rng(0)
by_chance = [efficiency(rng.choice(len(F), rows, replace=False)) for _ in range(1000)]
assert max(by_chance) <= efficiency(chosen) <= 1 + 1e-9
print(f"chosen: {efficiency(chosen):.1%};  at random: {np.mean(by_chance):.1%} on average")

_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.3))
left.plot(*patients[:, [2, 8]].T, ".", color="0.7", label="all patients")
left.plot(*patients[chosen][:, [2, 8]].T, "o", markersize=4, label="chosen")
left.set(xlabel="body mass index (scaled)", ylabel="log triglycerides (scaled)")
right.hist(by_chance, 30, color="0.7")
right.axvline(efficiency(chosen))
right.set(xlabel="efficiency", ylabel="random choices")
left.figure.legend(loc="outside upper center", ncols=2)
plt.show()

# %% [markdown]
# The chosen patients are unusual ones, though often in one of the eight directions not drawn.
#
# ## The answer
#
# Measure at as many settings as there are parameters, equally often, crowding towards the ends. The
# even spread is less efficient by this much:

# %%
even = np.exp((best.value - f.value(np.full(len(x), 1 / len(x)))) / (degree + 1))
assert even < 1
print(f"an even spread has efficiency {even:.0%}")

# %% [markdown]
# The price is trust in the model: with no spare settings, nothing in the data can show that the
# degree is too low. Next, the measure is itself the unknown to be estimated, in
# [mixtures](05_mixtures.ipynb).

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best, constrained_value=exact.value, constrained_measure=exact.measure)
