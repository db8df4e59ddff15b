"""A grain, as the chance that it covers a point at a given offset from its centre."""

from typing import Any

import numpy as np

from ...solver.support.checks import Array, as_floats, as_positive, refuse
from ...solver.support.positions import is_pointwise


class Grain:
    """A closed ball of fixed or random radius, or any shape. Nothing beyond `reach` is covered.

    Distances are shortened by `slack` and a little more, so that those equal to a radius count in
    spite of rounding.
    """

    def __init__(self, radius: Any, reach: float | None, slack: float) -> None:
        self.radius, self.slack, self._is_tested = radius, slack, False
        self.is_random = hasattr(radius, "sf") or hasattr(radius, "ccdf")
        self.is_ball = self.is_random or not callable(radius)
        if not self.is_ball:
            self.reach = np.inf if reach is None else as_positive("reach", reach)
        elif reach is not None:
            raise ValueError(
                "reach bounds a grain that is given as a function; a radius needs none"
            )
        elif not self.is_random:
            self.reach = as_positive("radius", radius, or_zero=True)
        elif hasattr(radius, "freeze") and not hasattr(radius, "xk"):
            raise TypeError("radius must be a frozen distribution, such as expon(scale=0.2)")
        else:
            least, most = radius.support()
            if np.ndim(least) or not least >= 0:
                raise ValueError(
                    f"radius must be one distribution on [0, inf), but its support starts at "
                    f"{least}; check its parameters, or truncate it at 0"
                )
            self.reach, self.is_discrete = float(most), _is_discrete(radius)

    @property
    def size(self) -> float:
        """Return the distance over which the grain matters, which is infinite if it is unknown."""
        if self.is_random:
            return float(self.radius.median() or self.radius.mean())
        return self.reach

    def chance(self, offsets: Array) -> Array:
        """Return the chance of covering at each offset. `offsets` has a row per pair: the demand
        point less the site."""
        if self.is_random:
            return self._chance_of_radius(offsets)
        near = self._distances(offsets) <= self.reach
        chances = near.astype(float)
        if not self.is_ball and near.any():
            chances[near] = self._chance_of_shape(offsets[near])
        return chances

    def _chance_of_radius(self, offsets: Array) -> Array:
        """Return the chance that the radius is at least the distance. For a discrete radius,
        SciPy's survival functions may interpolate, so they are asked only at its possible
        values."""
        survival = self.radius.sf if hasattr(self.radius, "sf") else self.radius.ccdf
        if not self.is_discrete:
            return survival(np.linalg.norm(offsets, axis=1))
        if hasattr(getattr(self.radius, "dist", self.radius), "xk"):  # a list of any values
            return survival(self._distances(offsets))
        least = float(self.radius.support()[0])  # the others follow it in steps of 1
        steps, back = np.unique(np.ceil(self._distances(offsets) - least), return_inverse=True)
        below = least + steps - 1
        if not least.is_integer():  # taking the shift off again must not round downwards
            below += 4 * np.spacing(np.abs(below) + least + 1)
        return np.where(steps > 0, survival(np.maximum(below, least)), 1.0)[back]

    def _chance_of_shape(self, offsets: Array) -> Array:
        name, asked = "radius(offsets)", offsets[:, 0] if offsets.shape[1] == 1 else offsets
        given = as_floats(name, self.radius(asked), 0, 1, 2)
        if given.shape != (len(offsets),):
            raise ValueError(f"{name} has shape {given.shape}; give one chance per offset")
        refuse(name, given, ~((given >= 0) & (given <= 1)), "a chance lies between 0 and 1")
        if not self._is_tested and not is_pointwise(self.radius, asked):
            raise ValueError(f"{name} depends on the other offsets; write it for each on its own")
        self._is_tested = True
        return given

    def radii(self, count: int, rng: np.random.Generator) -> Array | None:
        if not self.is_random:
            return np.full(count, self.reach) if self.is_ball else None
        if self.is_discrete and hasattr(self.radius, "ppf"):  # rvs would cut them to whole numbers
            return np.asarray(self.radius.ppf(1 - rng.random(count)), float)
        if hasattr(self.radius, "rvs"):
            return np.asarray(self.radius.rvs(size=count, random_state=rng), float)
        return np.asarray(self.radius.sample(count, rng=rng), float)

    def covers(self, offsets: Array, radius: float | None, rng: np.random.Generator) -> np.ndarray:
        """Mark the offsets that one grain covers. A general grain covers those whose chance exceeds
        one random level."""
        if radius is None:
            return self.chance(offsets) > rng.random()
        return self._distances(offsets) <= radius

    def _distances(self, offsets: Array) -> np.ndarray:
        return np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) / (1 + 1e-9) - self.slack - 1e-300


def _is_discrete(distribution: Any) -> bool:
    """Tell whether the distribution is discrete. In SciPy's newer style every distribution has both
    a pdf and a pmf."""
    if hasattr(distribution, "pdf") and hasattr(distribution, "pmf"):
        return bool(distribution.pmf(distribution.median()) > 0)
    return hasattr(distribution, "pmf")
