# %% [markdown]
# # 16. Signed measures
#
# A pulse is sent into the ground, and each layer of rock sends back an echo, upright or inverted.
# The instrument passes only low frequencies, so echoes that are close together merge into one hump.
# **Can we recover the separate echoes, with their signs?** In
# [chapter 13](13_moments_channels_spikes.ipynb) non-negativity did that for stars. Now the weights
# may be negative, and something else must take its place.

# %% tags=["parameters"]
cutoff = 10  # the highest frequency that is recorded
penalty = 0.5  # the price of a unit of total variation
noise = 0.01  # the standard deviation of each coefficient
seed = 0

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=3, suppress=True)

# %% [markdown]
# ## Merged spikes
#
# The echoes form a signed measure $\eta$ on $[0, 1]$, with an atom for each. We record its Fourier
# coefficients up to a cutoff $\omega$, with a little noise. The features are $\phi_j(x) = e^{-2 \pi
# i j x}$ for the whole numbers $j$ from $-\omega$ to $\omega$, and the data are $y = \int \phi\,
# d\eta + \text{noise}$. Adding up that Fourier series gives the blurred picture that the instrument
# shows.

# %%
unit, x = ms.Box((0, 1)), ms.grid((0, 1), mesh=0.001)
truth = ms.Measure([0.213, 0.268, 0.547, 0.771], [1, 0.8, -0.9, 0.5])


def waves(x):
    return np.exp(-2j * np.pi * x[:, None] * np.arange(-cutoff, cutoff + 1))


rng = np.random.default_rng(seed)
y = truth.weights @ waves(truth.points) + noise * rng.normal(size=(2 * cutoff + 1, 2)) @ [1, 1j]
blurred = (waves(x).conj() @ y).real / len(y)

# %% [markdown]
# Infinitely many signed measures fit these data equally well, since any ripple of a higher
# frequency is invisible. We must say which we prefer. Least squares with the smallest *Euclidean*
# norm gives the blurred picture itself. We ask for a small *total variation* instead, and minimise
#
# $$ f(\eta) + \lambda\, \|\eta\|, \quad f(\eta) = \Big| \int \phi\, d\eta - y \Big|^2. $$
#
# The number $\lambda$ is the **penalty**. On a grid the total variation is the sum of the absolute
# weights, and this is the *lasso* of statistics. Over measures it is called the **Beurling lasso**.
#
# ## The condition of optimality
#
# We need no new theory, because a signed measure is a pair of ordinary ones. Take two copies of
# $X$, and put $\eta^+$ on the first and $\eta^-$ on the second. The total variation is the mass of
# the pair, so the penalty is a linear term. If $g$ is the gradient of $f$, then adding mass at $x$
# changes the whole objective at the rate $\lambda + g(x)$ on the first copy, and $\lambda - g(x)$
# on the second. The mass is free, so the level is zero. Write $\zeta = -g$, and call it the **dual
# certificate**.
#
# **Theorem (optimality for signed measures).** Let $f$ be convex with a continuous gradient, on a
# compact $X$, and let $\lambda > 0$. Then $\eta$ minimises $f + \lambda \|\cdot\|$ if and only if
# $|\zeta| \le \lambda$ everywhere, and
#
# $$ \begin{cases} \zeta = \lambda & \eta^+\text{-almost everywhere}, \\ \zeta = -\lambda &
# \eta^-\text{-almost everywhere}. \end{cases} $$
#
# *Proof.* These say that both rates are non-negative everywhere, and zero where their copy has
# mass. If one is negative at a point, adding mass there gains. If one is positive on a set with
# mass, removing mass there gains. Conversely, let the conditions hold. For any $\eta'$, convexity
# gives $f(\eta') \ge f(\eta) - \int \zeta\, d\eta' + \int \zeta\, d\eta$. The first integral is at
# most $\lambda \|\eta'\|$, and the second equals $\lambda \|\eta\|$. $\square$
#
# So the condition $g \ge u$ has become $|\zeta| \le \lambda$. Atoms lie where equality holds, with
# the sign of $\zeta$. Here $\zeta$ is twice the Fourier series of the residual, a trigonometric
# polynomial of degree $\omega$. Unless it is constant, it has at most $2 \omega$ extrema in a
# period, so the solution is a sum of spikes. Complex weights work in the same way, with a copy of
# $X$ for each phase, and $|\zeta|$ is then a modulus.

# %%
fit = ms.Composite(unit, waves, ms.losses.Squares(y))
spikes = ms.minimize(fit, mass=None, signed=True, penalty=penalty)
atoms = spikes.measure.support()
print(spikes.status)
print("places: ", atoms.points, "in truth", truth.points)
print("weights:", atoms.weights, "in truth", truth.weights)

# %% tags=["hide-input"]
top, bottom = spikes.plot()
top.plot(x, blurred, color="0.6", linewidth=1, label="as recorded")
top.plot(truth.points, truth.weights, "C1*", markersize=9, label="the echoes", zorder=1)
top.legend(loc="upper right", ncols=2)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The recovered spikes with the true echoes and the blurred record, above the dual
# certificate. The record shows the first two echoes as one hump. The certificate stays within its
# bounds, and touches them at the atoms.

# %% [markdown]
# The places are nearly exact. The weights are all a little too small, by about $\lambda$ over twice
# the number of coefficients, because the penalty charges for them. It must exceed twice the Fourier
# series of the noise, or else the noise tends to get atoms too.
#
# ## Sliding Frank-Wolfe, by hand
#
# The condition suggests an algorithm. Start from zero. While $|\zeta|$ exceeds $\lambda$ somewhere,
# add an atom where it is largest, with the sign of $\zeta$. Then improve all the places and sizes
# together by a local method, with the signs held. For a weight $w$ at $x$, the derivative by its
# size is $\lambda - \operatorname{sign}(w)\, \zeta(x)$, and that by its place is $-w\, \zeta'(x)$.


# %%
def certificate(places, weights, at):
    """The certificate at some places, and its derivative."""
    residual = y - weights @ waves(places)
    slopes = 2j * np.pi * np.arange(-cutoff, cutoff + 1) * residual
    return 2 * (waves(at).conj() @ np.c_[residual, slopes]).real.T


def objective(both, signs):
    places, sizes = np.split(both, 2)
    zeta, slope = certificate(places, signs * sizes, places)
    value = np.sum(np.abs(signs * sizes @ waves(places) - y) ** 2) + penalty * sizes.sum()
    return value, np.r_[-signs * sizes * slope, penalty - signs * zeta]


places = weights = np.empty(0)
for _ in range(4 * cutoff):
    zeta = certificate(places, weights, x)[0]
    print(f"{len(places)} atoms: the certificate reaches {np.abs(zeta).max() / penalty:.1f} lambda")
    if np.abs(zeta[new := np.abs(zeta).argmax()]) <= 1.001 * penalty:
        break
    signs, both = np.sign(np.r_[weights, zeta[new]]), np.r_[places, x[new], np.abs(weights), 0]
    bounds = [(0, 1)] * len(signs) + [(0, None)] * len(signs)
    slid = optimize.minimize(objective, both, (signs,), jac=True, bounds=bounds, tol=1e-14)
    places, sizes = np.split(slid.x, 2)
    places, weights = places[sizes > 0], (signs * sizes)[sizes > 0]
by_hand = objective(np.r_[places, np.abs(weights)], np.sign(weights))[0]
print(f"by hand {by_hand:.6f}, and by the library {spikes.value:.6f}")

# %% [markdown]
# Each round finds one spike. Our loop tests the certificate on a grid, where the library proves it
# on the whole interval.
#
# ## Exact recovery
#
# Without noise, the problem is usually stated with no penalty to choose:
#
# $$ \text{minimise } \|\eta\| \quad \text{with } \int \phi\, d\eta = y. $$
#
# **Theorem (exact recovery).** Let $y$ be the data of $\eta^* = \sum_j w_j \delta_{x_j}$, and let
# the vectors $\phi(x_j)$ be linearly independent. Suppose that some real combination $\zeta$ of the
# features has $\zeta(x_j) = \operatorname{sign} w_j$ for each $j$, and $|\zeta| < 1$ everywhere
# else. Then $\eta^*$ is the only solution. Conversely, if $\eta^*$ is a solution, some such $\zeta$
# has those values and $|\zeta| \le 1$.
#
# *Proof.* Any $\eta$ with the same data gives $\zeta$ the same integral, so
#
# $$ \|\eta\| \ge \int \zeta\, d\eta = \int \zeta\, d\eta^* = \|\eta^*\|. $$
#
# Equality needs $|\zeta| = 1$ almost everywhere, so $\eta$ lies on the $x_j$. There independence
# fixes its weights. For the converse, drop any feature that depends on the others. Signed measures
# can then fit any data, so Slater's condition holds. Theorem 2.1 on the two copies of $X$ gives the
# multipliers that make $\zeta$. $\square$
#
# For our features, $\zeta$ is a trigonometric polynomial of degree $\omega$, and any $2 \omega + 1$
# places are independent. Up to $\omega$ *positive* spikes are recovered however close they are,
# since
#
# $$ \zeta(x) = 1 - \prod_j \sin^2 \pi (x - x_j) $$
#
# meets the conditions. For opposite signs, $\zeta$ must fall from $1$ to $-1$. By the inequality of
# Bernstein and Szegő, which we take from analysis, $\arccos \zeta$ changes at a rate of at most $2
# \pi \omega$. It must change by $\pi$, so opposite spikes that are closer than $1 / (2 \omega)$ are
# never recovered.
#
# With noise of a known size, the usual form asks only that the misfit be at most that size. Here
# are both.


# %%
clean, nothing = truth.weights @ waves(truth.points), ms.Composite(unit)
exact = ms.minimize(nothing, signed=True, penalty=1, constraints=ms.Moment(waves, clean, clean))
within = fit <= max(np.sum(np.abs(y - clean) ** 2), 1e-4)  # at 0, Slater's condition would fail
noisy = ms.minimize(nothing, signed=True, penalty=1, constraints=within)
for name, result in {"exact data": exact, "within the noise": noisy}.items():
    print(f"{name}: {result.status},", result.measure.support(0.05).points)

# %% tags=["hide-input"]
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4))
recovered = {}


def show(separation):
    pair = 0.4 + np.array([0, separation / cutoff])
    f = ms.Composite(unit, waves, ms.losses.Squares([1, -1] @ waves(pair)))
    result = ms.minimize(f, signed=True, penalty=1e-3, prove=False)
    recovered[separation] = result.measure.weights @ (abs(result.measure.points - 0.4) < 1e-3)
    top.clear(), bottom.clear()
    result.plot(ax=[top, bottom])
    top.plot(pair, [1, -1], "C1*", markersize=9, zorder=1)
    top.set(title=rf"opposite spikes, {separation} / $\omega$ apart", ylim=(-1.2, 1.2))
    bottom.set(ylim=(-1.2e-3, 1.2e-3), yticks=[-1e-3, 0, 1e-3], yticklabels=["-λ", 0, "λ"])


plots.film(figure, show, [1.5, 1, 0.8, 0.6, 0.55, 0.45, 0.4, 0.3, 0.2])

# %% [markdown] tags=["caption"]
# *Figure.* Two opposite spikes as they approach, with the truth as stars, above the certificate for
# a tiny penalty. Below a distance of $1 / (2 \omega)$ the certificate is a pure cosine, and the
# spikes give way to a lighter and wider pair, and a comb of small atoms.

# %% [markdown]
# ## What a grid does
#
# The usual way to solve a lasso is on a grid. A spike that lies between two nodes must then be made
# of both.

# %%
on_grids = {}
for mesh in (0.02, 0.005, 0.00125):
    nodes = ms.grid((0, 1), mesh=mesh)
    f = ms.Composite(nodes, waves, ms.losses.Squares(y))
    on_grids[mesh] = result = ms.minimize(f, mass=None, signed=True, penalty=penalty)
    count = np.sum(np.abs(result.measure.weights) > 1e-6)
    print(f"mesh {mesh}: {count} atoms, and a value higher by {result.value - spikes.value:.0e}")

# %% [markdown]
# The value converges quickly, but the number of atoms does not. However fine the grid, the
# certificate is a smooth curve that may exceed its bound between two nodes, and so it generally
# touches at both. A grid thus splits spikes in two, and anyone who counts them must first decide
# which to merge.
#
# ## A neural network
#
# A network with one hidden layer of *rectified linear* units computes a function of its input $t$
# of the form $\sum_j w_j \max(t - x_j, 0)$. Each unit has a kink at $x_j$, and an output weight
# $w_j$ of either sign. Training it by gradient descent on the $x_j$ and the $w_j$ is not convex,
# and needs the number of units in advance. But the sum is an integral against the signed measure
# $\sum_j w_j \delta_{x_j}$. So the same call trains a network of unlimited width, to a certified
# global optimum, and the penalty decides how many units it keeps.

# %%
inputs = np.linspace(0, 1, 40)
outputs = np.abs(np.abs(3 * inputs - 1.5) - 0.8) + 0.03 * rng.normal(size=len(inputs))


def units(kinks, at=inputs):
    return np.maximum(at - kinks[:, None], 0)


training = ms.Composite(ms.Box((-1, 1)), units, ms.losses.Squares(outputs))
network = ms.minimize(training, mass=None, signed=True, penalty=0.005)
kept = network.measure.support()
print(f"{network.status}, with the value {network.value:.4f}")

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3))
left.plot(inputs, outputs, "k.", markersize=4)
left.plot(x, kept.weights @ units(kept.points, x))
left.set(xlabel="input", ylabel="output")
network.measure.plot(right).set(xlabel="place of the kink", ylabel="output weight")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The trained network through its noisy data, and its units as a signed measure. The units
# gather at the three corners of the curve, and those at the left set its first value and slope.

# %% [markdown]
# The measure is the second derivative of the fitted function, so the penalty is the total change in
# its slope. This is why such networks fit straight pieces with few corners. With many inputs the
# problem stays convex, but finding the lowest point of the gradient becomes hard.
#
# ## The best approximation, from the multipliers
#
# Which polynomial $P$ of degree 5 is closest to $x^6$ on $[-1, 1]$, in the sense of the largest
# error? That does not look like a problem in measures. But take any signed measure with $\|\eta\|
# \le 1$ that gives every such polynomial the integral zero. Then
#
# $$ \int x^6\, d\eta = \int (x^6 - P)\, d\eta \le \max |x^6 - P|. $$
#
# So each such measure proves a lower bound on the error, and we look for the one that proves most.
# Its constraints are six moments, and by Theorem 2.1 their multipliers are the coefficients of a
# polynomial. The certificate is the difference between $x^6$ and that polynomial. So $|x^6 - P| \le
# \lambda$, the multiplier of the norm constraint, with equality at the atoms. Integrating against
# $\eta$ shows that $\lambda$ equals our lower bound. So the two bounds meet, and the multipliers
# are the best approximation.

# %%
sixth = ms.Composite(ms.Box((-1, 1)), linear=lambda x: -(x**6))
blind = ms.Moment(lambda x: np.vander(x, 6), 0, 0)
chebyshev = ms.minimize(sixth, mass=1, signed=True, constraints=blind)
coefficients = -chebyshev.multipliers[1:]
print(f"{chebyshev.status}: the least error is 1 / {-1 / chebyshev.value:.4f}")
print(
    "coefficients, from the fifth power down:",
    ", ".join(f"{c:g}" for c in coefficients.round(5) + 0),
)

# %% tags=["hide-input"]
chebyshev.plot()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The optimal signed measure, above its certificate, which is the error of the best
# approximation. The error reaches its bounds at seven points, with alternating signs.

# %% [markdown]
# That alternation is Chebyshev's classical test for a best approximation. Here it is just the
# condition of optimality.
#
# ## The answer
#
# Yes, if echoes of opposite signs are not too close. Charge for the total variation, and a signed
# measure becomes an ordinary one on two copies of the space. The optimality condition becomes
# $|\zeta| \le \lambda$. Atoms lie where equality holds, with the sign of $\zeta$.
#
# ## Exercises
#
# **1.** What is the least penalty at which the solution is the zero measure?

# %% [markdown] tags=["solution"]
# *Solution.* At $\eta = 0$ the residual is $y$, so the certificate is twice the Fourier series of
# the data. Zero is optimal if and only if that is nowhere larger than $\lambda$ in size.

# %% tags=["solution"]
largest = 2 * len(y) * np.abs(blurred).max()
near = [ms.minimize(fit, None, signed=True, penalty=share * largest) for share in (0.99, 1.01)]
counts = [len(result.measure.support().points) for result in near]
print(f"{largest:.2f}; just below and above it there are {counts} atoms")

# %% [markdown]
# **2.** Give the echoes phases, and recover them from exact data with `signed="complex"`.

# %% [markdown] tags=["solution"]
# *Solution.* The certificate is now complex. Its size touches the bound at each atom, and its phase
# there is that of the weight.

# %% tags=["solution"]
spots, heights = np.array([0.2, 0.45, 0.8]), np.array([1, 0.7j, -0.6 + 0.6j])
phased = ms.Composite(unit, waves, ms.losses.Squares(heights @ waves(spots)))
echoes = ms.minimize(phased, None, signed="complex", penalty=1e-4).measure.support()
print(echoes.points, echoes.weights.round(3) + 0)

# %% [markdown]
# **3.** Model this one yourself. You may observe a parabola with unit noise anywhere in $[-1, 1]$,
# and want to predict its value at 2. Where should the $n$ observations be made?

# %% [markdown] tags=["solution"]
# *Solution.* An unbiased linear estimate is $\sum w_j \bar y_j$, where the signed measure $\eta$
# with the weights $w_j$ has $\int F\, d\eta = F(2)$. With the shares $\mu_j$ its variance is $\sum
# w_j^2 / (n \mu_j)$. By Cauchy and Schwarz that is least for $\mu = |\eta| / \|\eta\|$, and is then
# $\|\eta\|^2 / n$. So this is exact recovery, with the regressors as features.

# %% tags=["solution"]
unbiased = ms.Moment(lambda x: np.vander(x, 3), [4, 2, 1], [4, 2, 1])
elfving = ms.minimize(ms.Composite(ms.Box((-1, 1))), signed=True, penalty=1, constraints=unbiased)
plan = elfving.measure.support(1e-6)
print("observe at", plan.points.round(3) + 0, "in the proportions", np.abs(plan.weights))

# %% [markdown]
# ## Notes
#
# Recovery by least total variation was put in this form by
# [de Castro and Gamboa (2012)](../book/references.bib#decastro2012) and by
# [Candès and Fernandez-Granda (2014)](../book/references.bib#candes2014), who prove that spikes of
# any signs are recovered from exact data if they are $2 / \omega$ apart.
# [Duval and Peyré (2015)](../book/references.bib#duval2015) study the certificate under noise, give
# the limit of $1 / (2 \omega)$, and prove that a fine grid splits each spike into at most two. The
# sliding Frank-Wolfe method is that of
# [Denoyelle et al. (2020)](../book/references.bib#denoyelle2020). Networks as measures are the
# subject of [Bach (2017)](../book/references.bib#bach2017), and Exercise 3 is the theorem of
# [Elfving (1952)](../book/references.bib#elfving1952). Optimal transport is a problem in measures
# too, but one with a constraint for every point, which calls for other methods: see
# [Peyré and Cuturi (2019)](../book/references.bib#peyre2019).

# %% tags=["checks"]
assert all(r.certified for r in [spikes, network, chebyshev, elfving, *on_grids.values()])
assert np.abs(spikes.certificate).max() <= penalty * (1 + 1e-6)
assert all(weight > 0.99 if apart > 0.5 else weight < 0.1 for apart, weight in recovered.items())
assert all(result.value >= spikes.value - spikes.gap for result in on_grids.values())
assert np.isclose(by_hand, spikes.value, rtol=1e-3) and counts[1] == 0 < counts[0]
assert max(exact.value, noisy.value) <= truth.mass + 1e-6
assert np.isclose(chebyshev.value, -1 / 32) and np.allclose(plan.weights, [1, -3, 3])
assert np.isclose(np.abs(x**6 - np.polyval(coefficients, x)).max(), 1 / 32)
assert np.allclose(echoes.points, spots) and np.allclose(echoes.weights, heights, atol=1e-4)
if (cutoff, penalty, noise, seed) == (10, 0.5, 0.01, 0):
    assert np.allclose(atoms.points, truth.points, atol=0.003) and count > len(places) == 4
    assert exact.certified and np.allclose(exact.measure.support(1e-9).points, truth.points)
    assert noisy.certified

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(spikes)
