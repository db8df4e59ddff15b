# %% [markdown]
# # 13. Moments, channels and spikes
#
# **What else is a problem in measures?** Here are four, from probability, game theory, information
# theory and imaging. Each has a literature and algorithms of its own. Each is also a loss of some
# integrals,
#
# $$ f(\mu) = \Phi\Big( \int \phi\, d\mu \Big) + \int \psi\, d\mu, $$
#
# where $\Phi$ is the loss, $\phi(x)$ is a vector of features, and $\psi$ is a linear term. By the
# chain rule, the gradient is $\phi(x) \cdot \nabla\Phi + \psi(x)$. This is the `Composite` of
# [chapter 10](10_your_own_problem.ipynb). So each takes about ten lines, with no grid, and with a
# proof.

# %% tags=["parameters"]
mean = 0.3  # of the distribution on [0, 1]
variance = 0.06  # less than mean * (1 - mean)
amplitude = 2.0  # the largest signal that the channel may send
separation = 0.02  # of the two closest stars; the blur has a standard deviation of 0.03
noise = 0.002  # the standard deviation at each pixel
seed = 0

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=4, suppress=True)

# %% [markdown]
# ## Bounds from moments
#
# A random variable lies in $[0, 1]$, and we know only its mean and its variance. How small and how
# large can the mean of $e^{3x}$ be? Questions like this arise whenever a decision must be safe for
# every distribution that agrees with a few estimates. The unknown is the distribution itself, and
# what we know makes three linear constraints: on the integrals of $1$, $x$ and $x^2$. For the upper
# bound we minimise the negative. The functional is linear, so its gradient is $\pm e^{3x}$ whatever
# the measure, and the problem is a linear program with infinitely many unknowns.

# %%
second = variance + mean**2
known = [ms.Moment(lambda x: x, mean, mean), ms.Moment(np.square, second, second)]
unit = ms.Box((0, 1))
least = ms.minimize(ms.Composite(unit, linear=lambda x: np.exp(3 * x)), constraints=known)
most = ms.minimize(ms.Composite(unit, linear=lambda x: -np.exp(3 * x)), constraints=known)
for bound, result in [(least.value, least), (-most.value, most)]:
    atoms = result.measure.support()
    print(f"{result.status}: {bound:.6f}, with masses {atoms.weights} at {atoms.points}")

# %% tags=["hide-input"]
x = ms.grid((0, 1), mesh=0.002)
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4))
for result, sign, colour, name in [(least, 1, "C0", "below"), (most, -1, "C1", "above")]:
    atoms = result.measure.support()
    parabola = sign * result.multipliers @ [x**0, x, x**2]
    left.plot(x, parabola, "--", color=colour, label=f"the parabola {name}")
    right.plot(x, parabola - np.exp(3 * x), "--", color=colour)
    right.scatter(atoms.points, 0 * atoms.points, 150 * atoms.weights, colour, zorder=3)
left.plot(x, np.exp(3 * x), "k", linewidth=1, label="$e^{3x}$")
right.axhline(0, color="black", linewidth=1)
left.set(xlabel="x")
right.set(xlabel="x", ylabel="parabola less $e^{3x}$", ylim=(-1, 1))
left.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The exponential between two parabolas, and the parabolas' differences from it, with the
# atoms as discs. Each parabola stays on one side, and touches at one end of the interval and at one
# point inside.

# %% [markdown]
# Theorem 2.1 has become a picture that a probabilist would have drawn by hand. The level is a
# parabola, $u_1 + u_2 x + u_3 x^2$, that stays on one side of $e^{3x}$ and touches it at the atoms.
# We know the mean of any parabola, so that is a bound. The atoms attain it, so it is the best.
#
# The picture also explains the number of atoms. The third derivative of $e^{3x}$ never vanishes, so
# by Rolle's theorem it meets a parabola at most three times, counting a tangency twice. An atom
# inside the interval is a tangency, and one at an end need not be. So there is room for just one of
# each. The three constraints then fix the inner place and the two masses. Nothing in this argument
# used more than the sign of the third derivative. Hence the same two measures are extreme for
# *every* function whose third derivative is positive, which is the theorem of Markov and Krein.
#
# ### On a half-line, and on the line
#
# The best-known bounds are about unbounded variables, and a truncated box would prove another
# theorem. So a `Box` may have infinite ends. The solver then proves the level to be below the
# gradient in the tails too.
#
# A demand $x \ge 0$ has the mean $m$ and the standard deviation $\sigma$, and the stock is $s$. The
# parabola $(x - s + r)^2 / (4 r)$ lies above the shortage $\max(x - s, 0)$ for any $r > 0$, and
# touches it at $s \pm r$. Its mean is least for $r^2 = \sigma^2 + (s - m)^2$, which gives **Scarf's
# bound** of $(r - s + m) / 2$. If $s \ge r$, atoms at those two points attain it. Likewise, with
# the mean 0 and the variance 1, the parabola $(t x + 1)^2 / (t^2 + 1)^2$ lies above the indicator
# of $x \ge t$, for $t > 0$. That gives **Cantelli's bound** of $1 / (1 + t^2)$.

# %%
shortage = ms.Composite(ms.Box((0, np.inf)), linear=lambda x: -np.maximum(x - 120, 0))
demand = [ms.Moment(lambda x: x, 100, 100), ms.Moment(np.square, 10900, 10900)]
scarf = ms.minimize(shortage, constraints=demand)
print(f"{scarf.status}: {-scarf.value:.5f}; by Scarf's formula {(np.hypot(30, 20) - 20) / 2:.5f}")

tail = ms.Composite(ms.Box((-np.inf, np.inf)), linear=lambda x: -1.0 * (x >= 2))
cantelli = ms.minimize(tail, constraints=[ms.Moment(lambda x: x, 0, 0), ms.Moment(np.square, 1, 1)])
print(f"{cantelli.status}: {-cantelli.value:.5f}; by Cantelli's formula {1 / (1 + 2**2):.5f}")

# %% [markdown]
# ## A game
#
# You choose $x$ and an opponent chooses $y$, both in $[0, 1]$, and you pay $K(x, y) = 1 + (x -
# y)^2$. A *mixed strategy* is a probability measure, and you want the one whose largest mean
# payment $V$ is least. Divide it by $V$, and the problem is linear: find the greatest mass $1 / V$
# with
#
# $$ \int K(x, y)\, \mu(dx) \le 1 \quad \text{for all } y. $$
#
# There is a constraint for every $y$, so the multipliers form a measure on $y$. By the minimax
# theorem of [chapter 9](09_duality.ipynb) it is the opponent's best strategy, up to a factor.

# %%
payments = ms.Moment(lambda x, y: 1 + (x - y) ** 2, ub=1, for_all=unit)
game = ms.minimize(ms.Composite(unit, linear=-1), mass=None, constraints=payments)
replies = game.multipliers[1].merged(0.01).support(1e-6)
print(f"{game.status}: the value is {-1 / game.value:.4f}; you play {game.measure.mean():.3f}")
print("the opponent plays", replies.points, "with chances", (replies.weights / game.value).round(3))

# %% [markdown]
# Stay in the middle, and you pay at most $5/4$. An opponent who tosses a coin between the two ends
# makes you pay at least that much, wherever you are.
#
# ## The capacity of a channel
#
# A transmitter sends a number $x$ between $-b$ and $b$, and the receiver gets $y$, which is $x$
# plus standard normal noise. How should $x$ be distributed, to carry the most information? The
# **entropy** of a density $p$ is $-\int p \log p$, and measures how uncertain its outcome is. The
# information that $y$ gives about $x$ is the entropy of $y$, less what is left of it once $x$ is
# known, which is the entropy of the noise. Its maximum over the distribution $\mu$ of $x$ is the
# channel's **capacity**, the highest rate at which messages can be sent with vanishing error. With
# natural logarithms its unit is the *nat*. The density of $y$ is the mixture $p_\mu$ of
# [chapter 5](05_mixtures.ipynb), so we minimise
#
# $$ f(\mu) = \int p_\mu(y) \log p_\mu(y)\, dy + \tfrac12 \log 2 \pi e. $$
#
# This is convex, because $p \log p$ is. Its gradient is $\int p_x \log p_\mu\, dy$ plus a constant.
# Up to another constant, that is minus the *relative entropy* $\int p_x \log(p_x / p_\mu)\, dy$,
# which says how well the signal $x$ stands out from the average one. So (2.6) says that all the
# signals in use stand out equally, by just the capacity, and that no other signal would stand out
# more. The features are the chances of $y$ falling in each of many narrow bins. For so smooth a
# function the sum over the bins is the integral, to rounding.


# %%
def channel(amplitude):
    y = np.arange(-amplitude - 8, amplitude + 8, 0.2)

    def outputs(x):
        return 0.2 * np.exp(-((x[:, None] - y) ** 2) / 2) / np.sqrt(2 * np.pi)

    of_noise = np.log(2 * np.pi * np.e) / 2 - np.log(0.2)  # binned in the same way
    f = ms.Composite(ms.Box((-amplitude, amplitude)), outputs, ms.losses.Entropy(), of_noise)
    return ms.minimize(f)


best = channel(amplitude)
signals = best.measure.support()
print(f"{best.status}: {-best.value:.8f} nats")
print("send", signals.points.round(4) + 0, "with chances", signals.weights)

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4))
limits = np.linspace(0.25, 5, 20)
family = [channel(limit) for limit in limits]
for limit, result in zip(limits, family, strict=True):
    atoms = result.measure.support()
    left.scatter(np.full(len(atoms.points), limit), atoms.points, 80 * atoms.weights, "C0")
left.set(xlabel="largest amplitude b", ylabel="signals")
capacities = np.array([-result.value for result in family])
right.plot(limits, capacities, "o-", markersize=3, label="capacity")
right.plot(limits, np.log1p(limits**2) / 2, "--", label="with only the power bounded")
right.set(xlabel="largest amplitude b", ylabel="nats")
right.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The best signals as the largest amplitude grows, and the capacity that they reach. The
# area of each disc is the chance of that signal. The dashed curve is the capacity when only the
# mean of $x^2$ is bounded, for which the best input is normal.

# %% [markdown]
# The transmitter may send any number in the interval, and it is best to use only a few.
# [Smith (1971)](../book/references.bib#smith1971) proved that finitely many are best for every
# amplitude. The gradient is an analytic function of $x$, so if it met its level at infinitely many
# points of a bounded interval, it would be constant on the whole line. But it falls without bound
# as $x$ moves far out. For a small amplitude the transmitter sends just the two extremes, and new
# signals are born in the middle as it grows.
#
# ## Super-resolution
#
# A telescope blurs each star into a bell, and records 60 noisy pixels along a line. The sky is a
# measure, and we look for the one whose image is nearest to the record, by least squares. We do not
# say how many stars there are. The features of a star at $x$ are its bell's heights at the pixels,
# and the gradient at $x$ is twice the product of that bell with the residual image. So a new star
# is wanted wherever the light that is still unexplained looks like one. Fitting a given number of
# stars would be a problem with many local minima, while this one is convex. The mass is free, and a
# generous bound on the total light makes the gap a proof.

# %%
pixels, rng = np.linspace(0, 1, 60), np.random.default_rng(seed)
stars = ms.Measure([0.3, 0.3 + separation, 0.7], [1, 0.7, 0.5])


def blur(x):
    return np.exp(-(((x[:, None] - pixels) / 0.03) ** 2) / 2)


def resolve(image):
    f = ms.Composite(unit, blur, ms.losses.Squares(image))
    return ms.minimize(f, mass=None, constraints=ms.Moment(np.ones_like, ub=10), atol=1e-10)


clean = stars.weights @ blur(stars.points)
image = clean + noise * rng.normal(size=len(pixels))
skies = {"without noise": resolve(clean), "with noise": resolve(image)}
for name, sky in skies.items():
    bright = sky.measure.table().query("weight > 0.02").to_numpy().round(3)
    print(f"{name}: {sky.status}, with the bright stars {bright[:, 1]} at {bright[:, 0]}")

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7.5, 3.2))
ax.plot(pixels, image, ".-", color="0.6", label="the image")
found = skies["with noise"].measure.support()
ax.vlines(found.points, 0, found.weights, "C0", label="found")
ax.plot(stars.points, stars.weights, "C1*", markersize=9, label="the stars")
ax.set(xlabel="place", ylabel="brightness")
ax.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The recorded image, the true stars and the atoms of the fit. The image has one hump
# where there are two stars, and the fit tells them apart.

# %% [markdown]
# Resolving detail that is finer than the blur is called **super-resolution**. Nothing in the loss
# asks for few atoms. Non-negativity does that: light cannot be negative, so a spread of wrong stars
# has no way to cancel its own excess. Without noise the stars are recovered however close they are,
# if the pixels are more than twice as many. With noise there is a limit, since two close stars
# differ from one by only about the square of their separation.
# [Chapter 16](16_signed_measures.ipynb) asks what can be done when the weights may be negative too.
#
# ## The answer
#
# Whenever the unknown is a distribution, a strategy, a spectrum or a sum of spikes, write down
# which integrals of it matter. If the loss of those is convex, the atoms lie where the reduced cost
# is zero, and its sign elsewhere proves that they are optimal.
#
# ## Exercises
#
# **1.** Scarf's bound needs $s \ge r$. What is the worst shortage for a stock of 40?

# %% [markdown] tags=["solution"]
# *Solution.* The lower atom cannot be negative, so it stays at 0. The moments then put the other at
# $(m^2 + \sigma^2) / m = 109$, with the chance $100 / 109$.

# %% tags=["solution"]
short = ms.Composite(ms.Box((0, np.inf)), linear=lambda x: -np.maximum(x - 40, 0))
scarce = ms.minimize(short, constraints=demand)
print(f"{-scarce.value:.4f}, and by hand {(109 - 40) * 100 / 109:.4f}")

# %% [markdown]
# **2.** At what amplitude does the channel's third signal appear? Find it from the gradient of the
# two-point input, with no optimisation.

# %% [markdown] tags=["solution"]
# *Solution.* It appears when the gradient at 0 comes down to the level at the two ends.

# %% tags=["solution"]
b, y = np.linspace(1, 2, 1001)[:, None], np.arange(-12, 12, 0.1)
at_end, at_zero = np.exp(-((y - b) ** 2) / 2), np.exp(-(y**2) / 2)
excess = np.sum((at_zero - at_end) * np.log(at_end + np.exp(-((y + b) ** 2) / 2)), axis=1)
birth = b[np.argmax(excess < 0), 0]
sizes = [len(channel(birth + shift).measure.table()) for shift in (-0.01, 0.01)]
print(f"at {birth:.3f}; just before and after, the optimum has {sizes} signals")

# %% [markdown]
# **3.** Let light be negative, and fit the noisy image by plain least squares on a grid. What
# happens?

# %% [markdown] tags=["solution"]
# *Solution.* The fit to the pixels is perfect, noise included, and the sky is nonsense: huge
# positive and negative lights that cancel.

# %% tags=["solution"]
nodes = ms.grid((0, 1), mesh=0.01)
signed = np.linalg.lstsq(blur(nodes).T, image)[0]
_, ax = plt.subplots(figsize=(7, 2.4))
ax.vlines(nodes, 0, signed)
ax.set(xlabel="place", ylabel="brightness")
plt.show()

# %% [markdown] tags=["solution", "caption"]
# *Figure.* The least-squares sky when light may be negative. Its weights swing between huge
# positive and negative values, and show nothing of the stars.

# %% [markdown]
# **4.** Model this one yourself. A share will be worth between 0 and 200 next year, with the
# mean 100. An option to buy it at 100 pays $\max(x - 100, 0)$, and the market prices that at 10. If
# prices are expectations under some distribution, what prices are possible for an option to buy at
# 120?

# %% [markdown] tags=["solution"]
# *Solution.* These are bounds from moments, with the known prices as the constraints. The least is
# 0, if the share never passes 120. The greatest puts a chance of 0.1 at 200, and is 8. The level is
# a portfolio of cash, the share and the first option, which always pays at least as much as the
# second.


# %% tags=["solution"]
def payoff(strike, sign=1):
    return lambda x: sign * np.maximum(x - strike, 0)


market, worth = [ms.Moment(lambda x: x, 100, 100), ms.Moment(payoff(100), 10, 10)], ms.Box((0, 200))
prices = [
    abs(ms.minimize(ms.Composite(worth, linear=payoff(120, sign)), constraints=market).value)
    for sign in (1, -1)
]
print("from {:.4f} to {:.4f}".format(*prices))

# %% [markdown]
# ## Notes
#
# Bounds from moments go back to Chebyshev and Markov.
# [Karlin and Studden (1966)](../book/references.bib#karlin1966) give the theory, with the theorem
# of Markov and Krein for general systems of functions. The bound on the shortage is from
# [Scarf (1958)](../book/references.bib#scarf1958), and began distributionally robust optimisation.
# The classical way to compute a capacity is the multiplicative algorithm of
# [Blahut (1972)](../book/references.bib#blahut1972) and
# [Arimoto (1972)](../book/references.bib#arimoto1972), which [chapter 14](14_methods.ipynb) races
# against the others. That non-negative spikes can be recovered from few moments, however close they
# are, is shown by [de Castro and Gamboa (2012)](../book/references.bib#decastro2012).

# %% tags=["checks"]
# Two atoms, one of them at an end, are fixed by the moments.
low, high = second / mean, mean - variance / (1 - mean)
assert np.isclose(least.value, 1 + mean / low * np.expm1(3 * low))
assert np.isclose(-most.value, np.interp(mean, [high, 1], np.exp([3 * high, 3])))
assert all(result.certified for result in [least, most, best, *family, *skies.values()])
assert np.all(capacities < np.log1p(limits**2) / 2) and np.all(np.diff(capacities) > 0)
assert np.allclose(capacities[[3, 7]], [0.33683082, 0.65286881], atol=1e-8)
assert skies["without noise"].value < 1e-9
assert all(r.certified for r in [scarf, scarce, cantelli, game]) and sizes == [2, 3]
closed_forms = [(1300**0.5 - 20) / 2, 6900 / 109, 0.2, 0.8]
assert np.allclose([-r.value for r in (scarf, scarce, cantelli, game)], closed_forms)
assert np.allclose([replies.points, replies.weights], [[0, 1], [-0.4, -0.4]], atol=1e-3)
if (separation, noise, seed) == (0.02, 0.002, 0):
    assert np.allclose(bright[:, 0], stars.points, atol=0.002) and signed.min() < -10
assert np.allclose(prices, [0, 8], atol=1e-6)

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best, least=least.value, most=-most.value)
