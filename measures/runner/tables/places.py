"""Columns of coordinates. Longitudes and latitudes become kilometres on a plane."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...solver.support.checks import Array
from .reading import Table

EARTH_RADIUS = 6371.0  # km
MOST_KM = 3000.0  # from the centre. There the projection stretches distances across by 3.8%
LONGITUDE, LATITUDE = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}


class Locations:
    """The coordinates `names` of one or more tables, as `points`: an array for each table.

    With `geographic`, two columns are a longitude and a latitude in degrees. By default their names
    decide that. They get an azimuthal equidistant projection about the middle of all the places.
    """

    def __init__(self, tables: Sequence[Table], names: Sequence[str], geographic: Any) -> None:
        if geographic not in (None, True, False):
            raise ValueError(f"geographic must be true or false, not {geographic!r}")
        named = _longitude_and_latitude(names)
        self.is_geographic = bool(named if geographic is None else geographic)
        if self.is_geographic and len(names) != 2:
            raise ValueError(
                f"a longitude and a latitude must be the only coordinates, but there are "
                f"{', '.join(names)}; name the two with columns=, or give geographic=false"
            )
        self.names = list(named or names) if self.is_geographic else list(names)
        self.points = [np.column_stack([t.numbers(name) for name in self.names]) for t in tables]
        self.labels = ["km east", "km north"] if self.is_geographic else self.names
        if self.is_geographic:
            for table, degrees in zip(tables, self.points, strict=True):
                self._require_degrees(table, degrees)
            self._project()

    @property
    def description(self) -> str:
        if not self.is_geographic:
            return f"The coordinates are {', '.join(self.names)}, in the file's own units."
        angle = self._farthest / EARTH_RADIUS
        stretch = np.ceil(1000 * (1 / np.sinc(angle / np.pi) - 1) + 1e-9) / 10
        return (
            f"The columns {' and '.join(self.names)} are taken as longitude and latitude, and "
            f"projected, so distances are in km and right to about {stretch:g}%. For plain "
            "coordinates give geographic=false."
        )

    def unprojected(self, points: Array) -> Array:
        """Return the points in the file's own coordinates."""
        if not self.is_geographic:
            return points
        return np.column_stack(self._projection(points[:, 0], points[:, 1], inverse=True))

    def _require_degrees(self, table: Table, degrees: Array) -> None:
        for name, column, most in zip(self.names, degrees.T, (360, 90), strict=True):
            for row in np.flatnonzero(~(np.abs(column) <= most))[:1]:
                raise ValueError(
                    f"{table.place(row, table.find(name))} is {column[row]:g}, beyond {most} "
                    "degrees; for plain coordinates give geographic=false"
                )

    def _project(self) -> None:
        from pyproj import Proj

        longitude, latitude = _middle(np.vstack(self.points))
        self._projection = Proj(proj="aeqd", lon_0=longitude, lat_0=latitude, units="km")
        self.points = [np.column_stack(self._projection(*part.T)) for part in self.points]
        self._farthest = float(np.linalg.norm(np.vstack(self.points), axis=1).max())
        if not self._farthest <= MOST_KM:
            raise ValueError(
                f"the places lie up to {self._farthest:,.0f} km from their middle, and one "
                f"projection serves up to {MOST_KM:,.0f} km; split the file into regions"
            )


def _longitude_and_latitude(names: Sequence[str]) -> tuple[str, str] | None:
    """Return those two names, such as "Longitude (deg)" and "pickup_lat", or None."""
    words = {name: {w.lower() for w in re.findall("[A-Z]?[a-z]+|[A-Z]+", name)} for name in names}
    east, north = ([n for n in names if words[n] & kind] for kind in (LONGITUDE, LATITUDE))
    return (east[0], north[0]) if east and north and east[0] != north[0] else None


def _middle(degrees: Array) -> tuple[float, float]:
    """Return the middle of the box around the places as vectors in space, which has no date
    line."""
    east, north = np.radians(degrees).T
    vectors = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    x, y, z = vectors.min(axis=0) + vectors.max(axis=0)
    return float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))
