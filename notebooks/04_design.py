# %% [markdown]
# # 4. Optimal design
#
# You are calibrating an instrument whose response is a polynomial in a setting $x \in [0, 1]$, and
# every measurement is noisy and costly. **At which settings should you measure?** Spreading them
# evenly seems safe. It is wasteful. This chapter covers sections 3.1 and 7.1 of the paper.

# %% tags=["parameters"]
degree = 4  # of the polynomial; the paper's "order 4" has five parameters
mesh = 0.01  # of the grid
barycentre = 0.7  # the mean setting, in the constrained problem
rows = 40  # patients to choose from the real data

# %% tags=["imports"]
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
# We make $n$ measurements at settings $x_1, \dots, x_n$ of our choice. With a row $F(x)$ of $m$
# known regressors and a column $\theta$ of unknown coefficients, they are
#
# $$ y_i = F(x_i)\, \theta + \text{noise}_i. \tag{3.1} $$
#
# For a polynomial, $F(x) = (1, x, \dots, x^{m - 1})$. The model must be linear in $\theta$, but it
# may be as curved in $x$ as we like. If the noise is uncorrelated and has variance $\sigma^2$, the
# least-squares estimate of $\theta$ has covariance $\sigma^2 \big(\sum_i F(x_i)^\top
# F(x_i)\big)^{-1}$. That depends on the settings only through their distribution $\mu$. It is
# $\sigma^2 / n$ times the inverse of the *information matrix*
#
# $$ \mathcal{I}(\mu) = \int F(x)^\top F(x)\, \mu(dx). $$
#
# Choosing $n$ settings is a hard combinatorial problem. It becomes easy if we forget that the
# masses must be multiples of $1 / n$, and call any probability measure an (approximate) **design**.
# One design then serves for every $n$, after rounding, which
# [chapter 17](17_planning_an_experiment.ipynb) takes up.
#
# We want the covariance to be small, but it is a matrix, and we must choose one number to stand for
# its size. A confidence region for $\theta$ is an ellipsoid, whose volume is proportional to $(\det
# \mathcal{I})^{-1/2}$. The **D-optimal** design makes that volume least, so it minimises
#
# $$ f(\mu) = -\log \det \mathcal{I}(\mu). $$
#
# This choice has a great merit: it does not depend on the units or the basis of the regressors.
# Replacing $F$ by $F T$, for an invertible matrix $T$, multiplies the determinant by $(\det T)^2$
# for every design alike. So the *value* of $f$ changes by a constant, while the gradient and the
# optimum stay the same. Later chapters write this same polynomial in other bases, and print other
# values for it.
#
# The functional is convex, since $\mathcal{I}$ is linear in $\mu$ and $\log \det$ is concave on
# positive definite matrices. For the gradient, add a mass $t$ at $x$. That adds $t F^\top F$ to
# $\mathcal{I}$, and a change of rank one multiplies the determinant by $1 + t\, F \mathcal{I}^{-1}
# F^\top$. So
#
# $$ d_f(x, \mu) = -F(x)\, \mathcal{I}(\mu)^{-1} F(x)^\top. $$
#
# The fitted curve at $x$ is $F(x)$ times the estimate of $\theta$, so the gradient is *minus* the
# variance of the fitted curve, in units of $\sigma^2 / n$. Without its sign it is called the
# **variance function** of the design. Steepest descent does the natural thing: it measures more
# where the fit is least sure.

# %%
x = ms.grid((0, 1), mesh=mesh)
F = np.vander(x, degree + 1, increasing=True)


def value(weights):
    return -np.linalg.slogdet(F.T * weights @ F).logabsdet


def gradient(weights):
    return -np.sum(F * np.linalg.solve(F.T * weights @ F, F.T).T, axis=1)


f, uniform = ms.DOptimality(F, x), np.full(len(x), 1 / len(x))
print(f"by hand:     {value(uniform):.3f}", gradient(uniform)[:4])
print(f"the library: {f.value(uniform):.3f}", f.gradient(uniform)[:4])

# %% [markdown]
# We solve it twice: by the paper's algorithm, and by the library's
# [faster one](11_newton.ipynb) to many more digits.

# %%
free, best = ms.go_steep(f), ms.minimize(f, tol=1e-10)
print(f"go_steep {free.value:.4f}; {best.status} optimum {best.value:.8f}")
print(f"the level of the gradient is {best.multipliers[0]:.3f}")

# %% [markdown]
# ## The equivalence theorem
#
# The level came out as minus the number of parameters, and that is no accident. It links two aims
# that seem unrelated: to estimate the coefficients well, and to predict well at the worst setting.
#
# **Theorem (Kiefer and Wolfowitz).** Let $X$ be compact, and let $F$ be continuous with $m$
# linearly independent components. For a design $\mu$, these three statements are equivalent.
#
# 1. It is D-optimal.
# 2. It minimises the largest value of the variance function. (Such a design is called *G-optimal*.)
# 3. The largest value of its variance function is $m$.
#
# *Proof.* Under any design with an invertible $\mathcal{I}$, the mean of the variance function is
#
# $$ \int F\, \mathcal{I}^{-1} F^\top d\mu = \operatorname{tr}(\mathcal{I}^{-1} \mathcal{I}) = m. $$
#
# So its largest value is at least $m$, and the gap of [chapter 1](01_measures.ipynb) is that
# largest value less $m$. The gap is zero if and only if the design minimises $f$, which shows that
# 1 and 3 are equivalent. A D-optimal design exists, by [chapter 9](09_duality.ipynb). So the lower
# bound $m$ is attained, and 2 and 3 are equivalent too. $\square$
#
# The theorem lets us check a design at a glance: draw its variance function, and see whether it
# stays below $m$. For a polynomial it also tells us much about the answer. The variance function is
# then a polynomial of degree $2m - 2$, which must touch $m$ from below at every atom. Each atom
# inside the interval is a double root, so at most $m - 2$ of them fit beside the two ends, and
# fewer than $m$ atoms cannot determine $m$ coefficients. So there are exactly $m$. They turn out to
# be the two ends and the turning points of the Legendre polynomial of degree $m - 1$, with equal
# masses. The grid does what it can with the nodes near them.

# %%
turning = np.polynomial.Legendre.basis(degree, domain=(0, 1)).deriv().roots().real
print("on the interval:", np.r_[0, turning, 1])
print("on the grid:    ", best.measure.support().points)
print("with masses:    ", best.measure.support().weights)

# %% [markdown]
# ## A fixed barycentre
#
# A design may have to meet other demands. If a setting is a dose, for instance, the total amount of
# the drug fixes the mean setting, which the paper calls the *barycentre*. Let $\int x\, \mu(dx) =
# 0.7$. This is a constraint with $h(x) = x$, so by Theorem 2.1 the level becomes a straight line,
# $u_1 + u_2 x$. With two constraints we use the renormalised method, which finds its own start. It
# is slow, so its tolerance is loose.

# %%
constrained = ms.go_renorm(f, h=[x**0, x], a=[1, barycentre], max_iter=200_000)
exact = ms.minimize(f, constraints=LinearConstraint(x, barycentre, barycentre), tol=1e-10)
print(f"go_renorm {constrained.value:.2f}; {exact.status} optimum {exact.value:.8f}")
print("multipliers:", exact.multipliers.round(6) + 0)
print("atoms: ", exact.measure.support().points)
print("masses:", exact.measure.support().weights)

# %% tags=["hide-input"]
plots.figure_1(free, constrained)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The paper's Fig. 1, with two optimal designs on the left and their gradients on the
# right. The dashed level is flat in (b), and is the line $u_1 + u_2 x$ in (d). The gradient touches
# it wherever there is real mass.

# %% [markdown]
# The constrained design keeps five groups of atoms, at nearly the same places, and meets the
# constraint by shifting weight to the right. The multiplier $u_2$ is positive, which says that a
# still larger barycentre would cost more. The renormalised method leaves small weights of its start
# behind, since it only dilutes them. The figure marks as atoms only the points with a hundredth of
# the mass or more. Here is the optimum for other barycentres.

# %% tags=["hide-input"]
figure, panels = plt.subplots(2, sharex=True, figsize=(7, 4))


def show(mean):
    top, bottom = panels
    top.clear(), bottom.clear()
    result = ms.minimize(f, constraints=LinearConstraint(x, mean, mean))
    result.plot(ax=panels)
    top.set(title=f"barycentre {mean:.2f}, with $u_2$ = {abs(result.multipliers[1]):.1f}")
    top.set(ylim=(0, 0.8)), bottom.set(ylim=(-8 * (degree + 1), 0))


plots.film(figure, show, np.linspace(0.5, 0.9, 9))

# %% [markdown] tags=["caption"]
# *Figure.* The optimal design above its gradient, as the barycentre grows. At 0.5 the constraint
# costs nothing, and the level is flat. The more the level tilts, the dearer is a further shift.

# %% [markdown]
# ## Real data: whom to follow up
#
# The diabetes data of [Efron et al. (2004)](../book/references.bib#efron2004), which come with
# scikit-learn, give ten measurements on each of 442 patients. Suppose that we can afford to observe
# the outcome for only some of them, and will regress it on those measurements. The points are now
# the patients. Nobody can be chosen twice, so we cap each weight at one over the number to be
# chosen. A cap changes the condition of optimality in a natural way: a point may lie *below* the
# level if it is full, because it can take no more. So the optimum fills every patient whose
# variance is above a threshold, and leaves out those below it. Only the few on the threshold get
# fractional weights, and we round those by taking the largest.

# %%
patients = load_diabetes().data
regressors = np.column_stack([np.ones(len(patients)), patients])
information = ms.DOptimality(regressors)
relaxed = ms.minimize(information, upper=1 / rows)
chosen = np.argsort(-relaxed.measure.weights, kind="stable")[:rows]

# %% [markdown]
# Every choice of that many patients is a feasible measure, so none can beat the optimal one. The
# **efficiency** of a choice is $\exp((f^* - f) / m)$, the $m$-th root of the ratio of the two
# determinants. The root makes it scale like a sample size: at 50%, a choice needs twice the
# patients for the same precision.


# %%
def efficiency(choice):
    weights = np.bincount(choice, minlength=len(patients)) / rows
    return np.exp((relaxed.value - relaxed.gap - information.value(weights)) / 11)


rng = np.random.default_rng(0)
by_chance = [efficiency(rng.choice(len(patients), rows, replace=False)) for _ in range(1000)]
print(f"chosen: {efficiency(chosen):.1%};  at random: {np.mean(by_chance):.1%} on average")

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.3))
variances = -relaxed.gradient
ranks = np.argsort(np.argsort(-variances))
left.plot(ranks, variances, ".", color="0.7", label="left out")
left.plot(ranks[chosen], variances[chosen], "o", markersize=4, label="chosen")
left.axhline(-relaxed.multipliers[0], color="C6", linestyle="--", linewidth=1, label="threshold")
left.set(xlabel="patients, in order of variance", ylabel="variance under the optimal design")
right.hist(by_chance, 30, color="0.7")
right.axvline(efficiency(chosen))
right.set(xlabel="efficiency", ylabel="random choices")
left.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The variance function at each patient, and the efficiencies of 1,000 random choices. The
# chosen patients are those above the threshold, whose outcomes are hardest to predict from the
# others. No random choice comes near their efficiency, which is the blue line.

# %% [markdown]
# ## The answer
#
# Measure at as many settings as there are parameters, equally often, crowding towards the ends.

# %%
even = np.exp((best.value - f.value(uniform)) / (degree + 1))
print(f"an even spread has efficiency {even:.0%}")

# %% [markdown]
# The price is trust in the model: with no spare settings, nothing in the data can show that the
# degree is too low. Next, the measure is itself the unknown to be estimated, in
# [mixtures](05_mixtures.ipynb).
#
# ## Exercises
#
# **1.** Show that a D-optimal design with exactly $m$ atoms gives them equal masses.

# %% [markdown] tags=["solution"]
# *Solution.* The regressors of the atoms form a square matrix $F$, so $\det \mathcal{I}$ is
# $(\det F)^2$ times the product of the masses. A product with a given sum is largest when its
# factors are equal, wherever the atoms are.

# %% tags=["solution"]
anywhere = np.linspace(0, 1, degree + 1) ** 1.2
equal = ms.minimize(ms.DOptimality(np.vander(anywhere), anywhere)).measure.weights
print(equal)

# %% [markdown]
# **2.** Show that any design has an efficiency of at least $m$ over its largest variance. How good
# is that bound for the even spread?

# %% [markdown] tags=["solution"]
# *Solution.* Let $\nu$ be optimal. The efficiency is one over the geometric mean of the eigenvalues
# of $\mathcal{I}(\mu)^{-1} \mathcal{I}(\nu)$. Their sum is the mean of the variance function under
# $\nu$, and a geometric mean is at most the arithmetic one.

# %% tags=["solution"]
bound = (degree + 1) / -gradient(uniform).min()
print(f"at least {bound:.0%}; in fact {even:.0%}")

# %% [markdown]
# **3.** An *A-optimal* design minimises the sum of the coefficients' variances,
# $\operatorname{tr} \mathcal{I}^{-1}$. Derive its gradient, and solve it for a parabola on
# $[-1, 1]$.

# %% [markdown] tags=["solution"]
# *Solution.* Adding $t F^\top F$ changes the inverse by $-t\, \mathcal{I}^{-1} F^\top F\,
# \mathcal{I}^{-1}$ to first order, so the gradient is $-|F(x)\, \mathcal{I}^{-1}|^2$.


# %% tags=["solution"]
class SumOfVariances:
    points, convex = ms.grid((-1, 1), mesh=0.1), True
    F = np.vander(points, 3)

    def value(self, weights):
        eigenvalues = np.linalg.eigvalsh(self.F.T * weights @ self.F)
        return np.sum(1 / eigenvalues) if eigenvalues.min() > 0 else np.inf

    def gradient(self, weights):
        return -np.sum(np.linalg.solve(self.F.T * weights @ self.F, self.F.T) ** 2, axis=0)


parabola = ms.minimize(SumOfVariances()).measure.support()
print(parabola.points, parabola.weights)

# %% [markdown]
# **4.** Model this one yourself. You must find the weights of three objects with a balance that has
# two pans. It reads the difference between the pans, with noise. Each object can go on the left, on
# the right, or stay off. What is the best way to weigh, and how much better is it than weighing one
# object at a time?

# %% [markdown] tags=["solution"]
# *Solution.* A setting is a vector $x$ with entries $-1$, $0$ or $1$, and $F(x) = x$. The diagonal
# of $\mathcal{I}$ is at most 1, so its determinant is too. That bound is reached by putting every
# object on the balance every time, in all the arrangements equally often. One at a time gives
# $\mathcal{I} = I / 3$, and needs three times the weighings.

# %% tags=["solution"]
pans = ms.grid(*[(-1, 1)] * 3, mesh=1)
weighing = ms.DOptimality(pans, pans)
together = ms.minimize(weighing)
singly = np.exp((together.value - weighing.value((np.abs(pans).sum(axis=1) == 1) / 6)) / 3)
print(f"one at a time has efficiency {singly:.3f}")

# %% [markdown]
# ## Notes
#
# The equivalence theorem is due to
# [Kiefer and Wolfowitz (1960)](../book/references.bib#kiefer1960), and the idea of treating a
# design as a measure made the subject a branch of convex analysis.
# [Pukelsheim (2006)](../book/references.bib#pukelsheim2006) is the standard account. Its chapter 9
# derives the Legendre points, and it treats the whole family of criteria to which D and A belong.
# [Fedorov (1972)](../book/references.bib#fedorov1972) is the classical source for algorithms. The
# optimal points for a polynomial were found by [Guest (1958)](../book/references.bib#guest1958) for
# the largest variance, and by [Hoel (1958)](../book/references.bib#hoel1958) for the determinant.
# [Chapter 9](09_duality.ipynb) shows that the equivalence theorem is a duality: the D-optimal
# design finds the smallest ellipsoid that holds all the rows $F(x)$.

# %% tags=["checks"]
assert np.isclose(value(uniform), f.value(uniform))
assert np.allclose(gradient(uniform), f.gradient(uniform), rtol=1e-4)
assert best.certified and -1e-9 <= free.value - best.value <= 1e-5
assert np.isclose(best.multipliers[0], -(degree + 1))
near = np.abs(best.measure.support().points[:, None] - np.r_[0, turning, 1]) <= mesh
assert near.any(axis=0).all() and near.any(axis=1).all()
assert exact.certified and -1e-9 <= constrained.value - exact.value <= 1e-2
excess = exact.gradient - exact.multipliers @ [x**0, x]
assert excess.min() > -1e-7 and excess[exact.measure.weights > 0].max() < 1e-6
assert max(by_chance) <= efficiency(chosen) <= 1 + 1e-9 and bound <= even <= 1
assert np.allclose(equal, 1 / (degree + 1)) and np.allclose(parabola.weights, [0.25, 0.5, 0.25])
assert np.isclose(singly, 1 / 3) and np.abs(together.measure.support().points).min() == 1
assert variances[chosen].min() >= -relaxed.multipliers[0] - 1e-6

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best, constrained_value=exact.value, constrained_measure=exact.measure)
