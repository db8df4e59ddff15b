"""A grain, as the chance that it covers a point at a given offset from its centre."""

from typing import Any

import numpy as np

from ...checks import Array, as_floats, as_positive, refuse


class Grain:
    """A closed ball of fixed or random radius, or any shape. Nothing beyond `reach` is covered.

    Distances are shortened by `slack` and a little more, so that those equal to a radius count in
    spite of rounding.
    """

    def __init__(self, radius: Any, reach: float | None, slack: float) -> None:
        self.radius, self.slack = radius, slack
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
            self.reach = float(most)

    def chance(self, offsets: Array) -> Array:
        """`offsets` has a row per pair: the demand point less the site."""
        distances = self._distances(offsets)
        if self.is_random:
            survival = self.radius.sf if hasattr(self.radius, "sf") else self.radius.ccdf
            is_discrete = hasattr(self.radius, "pmf") and not hasattr(self.radius, "pdf")
            return survival(distances if is_discrete else np.linalg.norm(offsets, axis=1))
        near = distances <= self.reach
        chances = near.astype(float)
        if not self.is_ball and near.any():
            asked = offsets[near]
            given = as_floats(
                "radius(offsets)",
                self.radius(asked[:, 0] if asked.shape[1] == 1 else asked),
                0,
                1,
                2,
            )
            if given.shape != (len(asked),):
                raise ValueError(
                    f"radius(offsets) has shape {given.shape}; give one chance per offset"
                )
            refuse(
                "radius(offsets)",
                given,
                ~((given >= 0) & (given <= 1)),
                "a chance lies between 0 and 1",
            )
            chances[near] = given
        return chances

    def radii(self, count: int, rng: np.random.Generator) -> Array | None:
        if not self.is_random:
            return np.full(count, self.reach) if self.is_ball else None
        if hasattr(self.radius, "rvs"):
            return np.asarray(self.radius.rvs(size=count, random_state=rng), float)
        return np.asarray(self.radius.sample(count, rng=rng), float)

    def covers(self, offsets: Array, radius: float | None, rng: np.random.Generator) -> np.ndarray:
        """One grain. A general one covers the points whose chance exceeds one random level."""
        return (
            self.chance(offsets) > rng.random()
            if radius is None
            else self._distances(offsets) <= radius
        )

    def _distances(self, offsets: Array) -> np.ndarray:
        return np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) / (1 + 1e-9) - self.slack - 1e-300
