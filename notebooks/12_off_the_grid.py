# %% [markdown]
# # 12. The grid is not the problem
#
# The paper's theory is about measures on a continuum, and its computations are on a grid. A
# certificate on a grid says nothing about the points between its nodes. The library can work on
# whole intervals too. **How much does the grid cost, and can we do without it?** We refine the
# mesh, then let the atoms move, and at last prove the answer on the whole interval.

# %% tags=["parameters"]
degree = 4  # of the polynomial
tol = 1e-6  # the gap that the proof must establish
seed = 0

# %% tags=["imports"]
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from flint import arb, fmpq, fmpq_poly
from numpy.polynomial import Chebyshev, Legendre
from numpy.polynomial.chebyshev import chebvander
from scipy import optimize, special, stats

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=6, suppress=True)

# %% [markdown]
# ## Refining the mesh
#
# Here are the paper's four examples, each on grids from coarse to fine. Each grid contains the one
# before, and for coverage we hold the nodes of the integral still. So the value can only fall.

# %%
y, (data, _) = datasets.two_normals(seed=seed), datasets.five_clusters(seed)
demand = ms.grid((0, 1), (0, 1), mesh=1 / 160)


def line(n):
    return ms.grid((0, 1), mesh=1 / n)


def square(n):
    return ms.grid((0, 1), (0, 1), mesh=1 / n)


examples = {  # the functional on a grid of n steps, and the mass
    "design": (lambda n: ms.DOptimality(chebvander(2 * line(n) - 1, degree), line(n)), 1),
    "mixture": (lambda n: ms.MixtureLikelihood(stats.norm.pdf(y[:, None], line(n), 0.1)), 1),
    "P-means": (lambda n: ms.PMeans(data, square(n), cap=2**0.5), 5),
    "coverage": (lambda n: ms.UncoveredVolume(square(n), 0.2, demand_points=demand), 10),
}
sides, values, largest = np.array([10, 20, 40, 80]), {}, {}
print("steps a side:", *(f"{n:9}" for n in sides))
for name, (functional, mass) in examples.items():
    results = [ms.minimize(functional(n), mass) for n in sides]
    values[name] = np.array([result.value for result in results])
    largest[name] = [result.measure.weights.max() / mass for result in results]
    print(f"{name:>12}:", *(f"{value:9.4f}" for value in values[name]))

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7, 3))
for name, shares in largest.items():
    ax.loglog(sides, shares, "o-", label=name)
ax.set(xlabel="steps a side", ylabel="share of the largest atom")
ax.set_xticks(sides, map(str, sides))
ax.set_yticks([0.02, 0.05, 0.2, 0.5], ["2%", "5%", "20%", "50%"])
ax.minorticks_off()
ax.figure.legend(loc="outside upper center", ncols=4)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The share of the mass in the largest atom as the grid is refined, for the four examples.
# It holds steady for the design and the mixture, and falls for the P-mean and the coverage.

# %% [markdown]
# All four values settle quickly. But the measures behave in two ways. The design and the mixture
# keep their atoms: those belong to the problem, and the grid merely misplaces them. The atoms of
# the P-mean and of the coverage shrink as the grid is refined, and [chapter 9](09_duality.ipynb)
# explains the difference. For such problems the library goes on refining, and reports a
# `discretisation_error`. For the first kind we can do much better.
#
# ## Moving the atoms
#
# Let $\mu = \sum_j w_j \delta_{x_j}$. To move an atom a little is to take $w_j$ from one place and
# add it at the next, so the gradient $g$ tells us about places as well as weights:
#
# $$ \frac{\partial f}{\partial w_j} = g(x_j), \qquad
# \frac{\partial f}{\partial x_j} = w_j\, g'(x_j). $$
#
# At an optimum inside the interval, $g$ has a minimum at $x_j$, so the second of these vanishes.
# That is why a grid costs so little: an atom that is half a mesh out of place loses only about the
# square of the mesh.
#
# For the design, $g(x) = -F(x)\, \mathcal{I}^{-1} F(x)^\top$ is a polynomial. We write it in
# Chebyshev's basis, which suits the proof below. As in [chapter 4](04_design.ipynb), a change of
# basis shifts the value of $f$ by a constant and leaves $g$ alone. Then we start from evenly spaced
# atoms, and let each slide down $g$. The weights stay equal, as they must with so few atoms.


# %%
def gradient_of(places):
    """The value and the gradient, for equal masses at these places."""
    F = chebvander(2 * places - 1, degree)
    information = F.T @ F / len(places)

    def at(x):
        rows = chebvander(2 * x - 1, degree)
        return -np.sum(rows * np.linalg.solve(information, rows.T).T, axis=1)

    return -np.linalg.slogdet(information).logabsdet, Chebyshev.interpolate(at, 2 * degree, (0, 1))


def by_places(inner):
    value, g = gradient_of(np.r_[0, inner, 1])
    return value, g.deriv()(inner) / (degree + 1)


track = [np.linspace(0, 1, degree + 1)[1:-1]]
while np.abs(slopes := by_places(track[-1])[1]).max(initial=0) > 1e-8:
    track.append(track[-1] - slopes / (2 * degree**4))
places = np.r_[0, track[-1], 1]
value, g = gradient_of(places)
turning = Legendre.basis(degree, domain=(0, 1)).deriv().roots().real
print("after sliding:", places)
print("closed form:  ", np.r_[0, turning, 1])

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3))
x = line(500)
for n, colour in [(0, "0.75"), (len(track) // 20, "C5"), (len(track) - 1, "C0")]:
    atoms = np.r_[0, track[n], 1]
    left.plot(x, gradient_of(atoms)[1](x), color=colour)
    left.plot(atoms, gradient_of(atoms)[1](atoms), "o", color=colour, markersize=4)
left.axhline(-(degree + 1), color="C6", linestyle="--", linewidth=1)
left.set(xlabel="x", ylabel="gradient", title="from grey to blue, atoms slide into the valleys")
steps = np.unique(np.geomspace(10, 1000, 40).astype(int))
losses = [ms.minimize(examples["design"][0](n), tol=1e-12).value - value for n in steps]
right.loglog(steps, np.maximum(losses, 1e-12), "o", markersize=3, label="a grid's optimum")
right.loglog(
    steps, degree**4 / 12 / steps**2.0, "C6--", linewidth=1, label="the mesh squared, scaled"
)
right.set(xlabel="steps", ylabel="value less the sliding one's")
right.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The gradient as the atoms slide into its valleys, and the loss of a grid's optimum
# against its number of steps. The loss falls like the square of the mesh, with dips where a node
# happens to lie near a true atom.

# %% [markdown]
# ## A proof on the whole interval
#
# The problem in the places is not convex, so sliding proves nothing. The gap still does. It needs
# the least value of the reduced cost $\xi(x) = g(x) - u$ over the whole interval, and no number of
# probes can give that, since a dip may hide between any two.
#
# A bound on the second derivative rules out such a dip. If $|\xi''| \le \Lambda$, then on the
# *cell*, or interval, with centre $z$ and radius $r$, Taylor's theorem gives
#
# $$ \xi(x) \ge \xi(z) - |\xi'(z)|\, r - \frac{\Lambda r^2}{2}. $$
#
# If that clears $-\text{tol}$, the cell is done. If not, we halve it and try again. And if some
# centre itself falls short, the measure is not optimal, and we have found a place for a new atom.
# This is *branch and bound*. Each Chebyshev polynomial lies between $-1$ and $1$, so the sizes of
# the coefficients of $\xi''$ add up to a valid $\Lambda$.
#
# **Proposition (the search ends).** Let $|\xi''| \le \Lambda$ on a bounded interval. Halve every
# cell whose bound is below $-\text{tol}$, and stop if a centre has $\xi < -\text{tol} / 2$. Then
# the search ends after finitely many halvings. If it ends with every cell cleared, and $f$ is
# convex with the mass 1, then $f(\mu) - f^* \le \text{tol}$ over all measures on the interval.
#
# *Proof.* The derivative $\xi'$ is bounded, so for some radius the last two terms of the bound are
# together less than $\text{tol} / 2$ in size, wherever the cell is. At that radius each cell either
# is cleared or stops the search. If all are cleared, then $\xi \ge -\text{tol}$ everywhere. The
# level $u$ is the mean of $g$ under $\mu$, so the gap is $-\min \xi$, and it bounds the error.
# $\square$


# %%
def prove(xi, tol):
    """The cells that are cleared at each depth, and a place that falls short, if there is one."""
    slope, curvature = xi.deriv(), np.abs(xi.deriv(2).coef).sum()
    centres, radius, cleared = np.array([0.5]), 0.5, []
    while len(centres):
        if xi(centres).min() < -tol / 2:
            return cleared, centres[xi(centres).argmin()]
        lost = np.abs(slope(centres)) * radius + curvature * radius**2 / 2
        is_clear = xi(centres) - lost >= -tol
        cleared.append(centres[is_clear])
        radius /= 2
        centres = np.r_[centres[~is_clear] - radius, centres[~is_clear] + radius]
    return cleared, None


cleared, fault = prove(g + degree + 1, tol)
print(f"the sliding design: {sum(map(len, cleared))} cells, and no fault: {fault is None}")
_, even_fault = prove(gradient_of(np.linspace(0, 1, degree + 1))[1] + degree + 1, tol)
print("evenly spaced atoms: a fault at", even_fault)

# %% tags=["hide-input"]
_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.5, 4.8), height_ratios=[1, 2])
top.plot(x, g(x) + degree + 1)
top.plot(places, 0 * places, "C1o", markersize=4)
top.set(ylabel="reduced cost")
for depth, centres in enumerate(cleared):
    radius = 0.5 ** (depth + 1)
    bottom.bar(centres, 0.8, 2 * radius, depth - 0.4, color="C5", edgecolor="C0", linewidth=0.6)
bottom.set(xlabel="x", ylabel="halvings until a cell is cleared", ylim=(len(cleared), 0))
bottom.locator_params("y", integer=True)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The reduced cost of the optimal design, above the cells of its proof, each at the depth
# where it was cleared. Together the cells cover the interval, and the small ones crowd around the
# atoms.

# %% [markdown]
# The cells close in on the atoms. Where $\xi$ is large, a wide cell clears at once. Near an atom
# $\xi$ and the error of the bound both shrink like $r^2$, so each depth needs only a few cells
# there. A hundred times the accuracy costs three or four more depths.
#
# ## For any function
#
# We needed a bound on a derivative, which was easy for a polynomial. For other functions the tool
# is **interval arithmetic**. Replace each number by an interval that is sure to hold it, and each
# operation by one on intervals: the sum of $[a, b]$ and $[a', b']$ is $[a + a', b + b']$, the
# exponential of $[a, b]$ is $[e^a, e^b]$, and so on. Running a formula in this way gives an
# *enclosure* of all its values on a cell.
#
# Plain intervals are too crude near an atom. They forget that two terms depend on the same $x$, so
# they enclose $x - x$ by an interval twice as wide as the cell. Their error shrinks only like $r$,
# and Exercise 1 shows what that costs. A **Taylor model** keeps the dependence. It stands for a
# quantity by a polynomial in $x - z$, plus an interval that holds the remainder. Sums and products
# of such models are again such models, and so are the elementary functions of them.
#
# The library records the operations that your NumPy function performs, and replays them on Taylor
# models of degree two. If the function does something that it cannot enclose, it says so, and
# claims no proof. It also allows for **rounding**. Our `prove` above computes its bounds in
# floating point, so strictly it proves nothing, though its errors are far below the tolerance. The
# library widens every enclosure by the most that rounding could have changed it. To ask for all
# this, give a `Box` in place of points.

# %%
free = ms.optimal_design(lambda x: np.vander(2 * x - 1, degree + 1), ms.Box((0, 1)))
print(free.status, free.measure.support().points)

# %% [markdown]
# Here is a cost with a dip of width one millionth. A grid of 10,001 nodes certifies its own
# optimum, truthfully, and misses it.


# %%
def cost(x):
    return (x - 0.3) ** 2 - np.exp(-(((x - 0.712345) / 1e-6) ** 2))


dips = {"grid": line(10_000), "Box": ms.Box((0, 1))}
dips = {name: ms.minimize(ms.Composite(space, linear=cost)) for name, space in dips.items()}
for name, result in dips.items():
    print(f"{name:>4}: {result.status}, value {result.value:.4f} at {result.measure.mean():.6f}")

# %% [markdown]
# ## The whole method
#
# The library's loop on a `Box` joins the three ideas of this chapter and the last.
#
# 1. Solve for the weights on a coarse grid, by Newton's method.
# 2. Merge neighbouring atoms, and move the places and the weights together to a local minimum.
# 3. Search for valleys of the gradient below the level. If there are any, add them as new atoms and
#    return to 2.
# 4. Try to prove that there are none. If the proof finds one after all, add it and return to 2.
#
# Step 2 gives speed and accuracy, but could end in a wrong local minimum. Steps 3 and 4 get it out,
# since for a convex $f$, a measure that is not optimal has a valley below its level. The cost of
# step 4 grows exponentially with the dimension, so proofs are for spaces of a few dimensions.
#
# ## A proof to hand over
#
# A certificate asks you to trust the solver. But finding a proof and checking it are different
# jobs, and the second is far smaller. We do it for a famous bound.
#
# The **kissing number** is the most unit balls that can touch one more without overlapping. Seen
# from its centre they are $N$ unit vectors $e_i$, with $e_i \cdot e_j \le 1/2$ for $i \ne j$. In
# eight dimensions the lattice $E_8$ has $N = 240$. To bound $N$, let $G_k$ be the Gegenbauer
# polynomials of that dimension, scaled so that $G_k(1) = 1$:
#
# $$ G_0 = 1, \quad G_1 = x, \quad (k + 6)\, G_{k+1} = (2k + 6)\, x\, G_k - k\, G_{k-1}. $$
#
# We take one fact on trust: $\sum_{i,j} G_k(e_i \cdot e_j) \ge 0$ for any unit vectors. Let $\mu$
# have an atom of weight $1/N$ at each $e_i \cdot e_j$ with $i \ne j$. It lies on $[-1, 1/2]$, its
# mass is $N - 1$, and by that fact $\int G_k \, d\mu \ge -1$. The largest mass under those
# constraints gives **Delsarte's bound**.


# %%
def gegenbauer(x):
    k = np.arange(1, 7)
    return special.eval_gegenbauer(k, 3, x[:, None]) / special.eval_gegenbauer(k, 3, 1)


minus_the_mass = ms.Composite(ms.Box((-1, 0.5)), linear=-1)
kissing = ms.minimize(minus_the_mass, mass=None, constraints=ms.Moment(gegenbauer, lb=-1))
print(kissing.status, round(1 - kissing.value, 4))

# %% [markdown]
# The multipliers are the *witness*. Suppose that all $u_k \ge 0$, and that
# $p = 1 + \sum_k u_k G_k$ is nowhere positive on $[-1, 1/2]$. Then
#
# $$ 0 \ge \int p \, d\mu \ge N - 1 - \sum_k u_k, $$
#
# so $N \le 1 + \sum_k u_k$, wherever the $u_k$ came from. The checker below tests both conditions
# in exact fractions. On the cell with centre $z$ and radius $r$ it expands $p(z + r t)$ in powers
# of $t$. As $|t| \le 1$, that is at most its constant plus the sizes of its other coefficients.


# %%
def check(witness):
    """A proved bound on the kissing number in eight dimensions, or None."""
    u = [fmpq(*float(number).as_integer_ratio()) for number in witness]
    t = fmpq_poly([0, 1])
    G = [t**0, t]
    for k in range(1, len(u)):
        G.append(((2 * k + 6) * t * G[k] - k * G[k - 1]) / (k + 6))
    p = 1 + sum(factor * g for factor, g in zip(u, G[1:], strict=True))
    cells = [(fmpq(-1, 4), fmpq(3, 4))]
    while cells:
        z, r = cells.pop()
        constant, *others = p(z + r * t).coeffs()
        if constant + sum(map(abs, others)) > 0:
            if constant > 0 or r < fmpq(1, 2**50):
                return None
            cells += [(z - r / 2, r / 2), (z + r / 2, r / 2)]
    return 1 + sum(u) if min(u) >= 0 else None


# %% [markdown]
# The optimal $p$ touches zero at the atoms, so rounding may lift it above. We scale the witness by
# 1.001, which lowers $p$ there by 0.001. A witness that is too small must fail.

# %%
bound = check(1.001 * kissing.multipliers[1:])
refused = check(0.999 * kissing.multipliers[1:])
print(f"N <= {float(arb(bound)):.2f}; with a bad witness: {refused}")

# %% [markdown]
# So $N < 241$, and the kissing number is 240. The library does the same for any problem that it can
# record. `save_proof` writes the problem and a witness to a file. `verify` is one short program,
# which prints the problem and proves both bounds in interval arithmetic. The
# [manual](../docs/proofs.md) says how to hand both to a referee.

# %%
with TemporaryDirectory() as folder:
    kissing.save_proof(Path(folder, "kissing.json"))
    checked = ms.verify(Path(folder, "kissing.json"))
print(f"N < {np.ceil(1e3 * (1 - checked.lower)) / 1e3}")

# %% [markdown]
# ## The answer
#
# A grid costs little in value, but it blurs the atoms, and its certificate says nothing of what
# lies between the nodes. When the optimum has few atoms, let them move, and bound the gradient cell
# by cell. The same search that proves an answer also finds what it lacks. The
# [manual](../docs/continuum.md) says which functions can be bounded, and the
# [next chapter](13_moments_channels_spikes.ipynb) uses this on new problems.
#
# ## Exercises
#
# **1.** Prove the design with only a bound on the slope, $\xi(x) \ge \xi(z) - r \max |\xi'|$. How
# many cells does it take?

# %% [markdown] tags=["solution"]
# *Solution.* Near an atom $\xi$ is quadratic, and the error now only linear. So a stretch of length
# $\sqrt{\text{tol}}$ needs cells of length $\text{tol}$, and their number grows like $1 /
# \sqrt{\text{tol}}$. In two dimensions it would be $1 / \text{tol}$.

# %% tags=["solution"]
steepest, centres, radius, by_slope = np.abs(g.deriv().coef).sum(), np.array([0.5]), 0.5, 0
while len(centres):
    is_clear = g(centres) + degree + 1 - steepest * radius >= -tol
    by_slope, radius = by_slope + is_clear.sum(), radius / 2
    centres = np.r_[centres[~is_clear] - radius, centres[~is_clear] + radius]
print(f"about {float(f'{by_slope:.1g}'):,.0f} cells")

# %% [markdown]
# **2.** Take the optimal design on a grid of 20 steps. What is its gap on the whole interval, and
# what is its true loss?

# %% [markdown] tags=["solution"]
# *Solution.* The gradient dips below its level between the nodes. The depth of the lowest dip is
# the gap, and it bounds the loss.

# %% tags=["solution"]
coarse = ms.minimize(examples["design"][0](20), tol=1e-12)
on_finer = np.zeros(len(line(20_000)))
on_finer[::1000] = coarse.measure.weights
dip = -(degree + 1) - examples["design"][0](20_000).gradient(on_finer).min()
print(f"gap {dip:.4f}, loss {coarse.value - value:.4f}")

# %% [markdown]
# **3.** Fit the mixture on the whole interval. Then check by Nelder and Mead's search that no
# nearby places do better.

# %% [markdown] tags=["solution"]
# *Solution.* For any places, the best weights are a small convex problem. The search finds nothing,
# as the certificate promised.

# %% tags=["solution"]
fit = ms.npmle(y, ms.Normal(0.1))
atoms = fit.measure.support().points
searched = optimize.minimize(
    lambda at: ms.minimize(ms.MixtureLikelihood(stats.norm.pdf(y[:, None], at, 0.1))).value,
    atoms + 0.01,
    method="Nelder-Mead",
)
print(f"{fit.status} {fit.value:.4f}; by the search {searched.fun:.4f}")

# %% [markdown]
# **4.** Model this one yourself. A force is applied to a spring at a frequency $x$ of your choice
# between 0 and 3, and you measure the amplitude, $1 / \sqrt{(\theta_1^2 - x^2)^2 + \theta_2^2
# x^2}$. You guess a resonance $\theta_1 = 1$ and a damping $\theta_2 = 0.01$. Which frequencies
# estimate the two best? Why is a grid a poor tool here?

# %% [markdown] tags=["solution"]
# *Solution.* This is a locally optimal design, which [chapter 17](17_planning_an_experiment.ipynb)
# explains: the regressors are the derivatives by $\theta$. All the information lies within about
# $\theta_2$ of the resonance, one atom on each flank of the peak. A grid would need thousands of
# nodes to see that, and nearly all of them would be wasted.


# %% tags=["solution"]
def amplitude(table, theta):
    return 1 / np.sqrt((theta[0] ** 2 - table.x**2) ** 2 + theta[1] ** 2 * table.x**2)


spring = ms.optimal_design(amplitude, ms.Box(x=(0, 3)), theta=[1, 0.01])
print(spring.status, spring.table().x.to_numpy().round(4))

# %% [markdown]
# ## Notes
#
# Adding the most violated point and solving again is the *exchange method* of semi-infinite
# programming, and in design it goes back to [Fedorov (1972)](../book/references.bib#fedorov1972).
# Letting the atoms move between additions is the *sliding Frank-Wolfe* method of
# [Denoyelle et al. (2020)](../book/references.bib#denoyelle2020), who prove that under a condition
# of non-degeneracy it ends after finitely many additions. Taylor models are due to
# [Makino and Berz (2003)](../book/references.bib#makino2003) and their co-workers. For what a grid
# does to atoms as its mesh shrinks, see [Duval and Peyré (2015)](../book/references.bib#duval2015).
# The bound on the kissing number is that of
# [Delsarte, Goethals and Seidel (1977)](../book/references.bib#delsarte1977). That it is exact in
# eight dimensions was found by [Odlyzko and Sloane (1979)](../book/references.bib#odlyzko1979), and
# independently by Levenshtein.

# %% tags=["checks"]
assert all(np.diff(row).max() < 1e-7 for row in values.values())
assert all(largest[name][-1] < largest[name][0] / 2 for name in ("P-means", "coverage"))
assert all(largest[name][-1] > largest[name][0] / 2 for name in ("design", "mixture"))
assert np.allclose([places, free.measure.support().points], np.r_[0, turning, 1], atol=1e-7)
assert fault is None and (degree < 3 or even_fault is not None) and free.certified
assert np.isclose(sum(len(c) * 0.5**depth for depth, c in enumerate(cleared)), 1)
assert dips["grid"].certified and dips["Box"].certified and dips["Box"].value < -0.8
assert by_slope > 10 * sum(map(len, cleared)) and -1e-9 <= coarse.value - value <= dip + 1e-9
assert fit.certified and fit.value - fit.gap - 1e-9 <= searched.fun < fit.value + 1e-3
assert 240 <= bound < 241 and check(0.999 * kissing.multipliers[1:]) is None
assert checked.lower <= -239 <= checked.upper < checked.lower + 1e-4
assert spring.certified and np.allclose(np.abs(spring.table().x - 1), 0.0025, atol=0.001)

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(free, cells=sum(map(len, cleared)))
