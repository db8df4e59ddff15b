"""Longitudes and latitudes, against great circles on a sphere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from measures.runner import Table
from measures.runner.cli import main
from measures.runner.tables.places import Locations


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(east, north, names=("lon", "lat")):
    pd.DataFrame(dict(zip(names, (east, north), strict=True))).to_csv("t.csv", index=False)
    return Table("t.csv")


def great_circles(east, north):
    return 6371 * haversine_distances(np.radians(np.c_[north, east]))


@pytest.mark.parametrize(
    ("middle", "spread"), [((10, 60), 1), ((180, -17), 3), ((-70, 0), 0.01), ((0, 88), 1.9)]
)
@pytest.mark.parametrize(
    "names", [("lon", "lat"), ("Longitude (deg)", "LATITUDE"), ("pickup_lng", "decimalLatitude")]
)
def test_distances_are_in_km(middle, spread, names):
    offsets = spread * np.random.default_rng(0).uniform(-1, 1, (2, 30))
    east = (middle[0] + offsets[0] * (90 if middle[1] > 80 else 1) + 180) % 360 - 180
    north = middle[1] + offsets[1]
    places = Locations([saved(east, north, names)], names[::-1], None)
    (points,) = places.points
    assert_allclose(cdist(points, points), great_circles(east, north), rtol=0.007, atol=1e-9)
    assert_allclose(places.unprojected(points), np.c_[east, north], atol=1e-8)


def test_the_option_forces_either_reading():
    table = saved([0, 1], [0, 0])
    assert Locations([table], ["lon", "lat"], False).points[0].tolist() == [[0, 0], [1, 0]]
    table = saved([0, 1], [0, 0], ("platform", "length"))
    assert not Locations([table], ["platform", "length"], None).is_geographic
    forced = Locations([table], ["platform", "length"], True)
    assert np.ptp(forced.points[0][:, 0]) == pytest.approx(111.32, abs=0.01)


@pytest.mark.parametrize(
    ("east", "north", "message"),
    [
        ([-74, 2, 140], [41, 49, 36], "split the file into regions"),
        ([0, 180], [0, 0], "split the file into regions"),
        ([5, 6], [50, 91], "row 3, column 'lat', is 91, beyond 90 degrees"),
    ],
)
def test_what_no_projection_can_serve_is_refused(east, north, message):
    with pytest.raises(ValueError, match=message):
        Locations([saved(east, north)], ["lon", "lat"], None)


@pytest.mark.slow
def test_coverage_across_the_date_line(capsys):
    rng = np.random.default_rng(0)
    east, north = (rng.uniform(179, 181, 60) + 180) % 360 - 180, rng.uniform(60, 61, 60)
    saved(east, north)
    assert main(["run", "place_coverage", "out", "data=t.csv", "radius=20", "target=0.8"]) == 0
    result = pd.read_csv("out/result.csv")
    covered = 1 - np.exp(-((great_circles(east, north) <= 20) @ result.mass))
    assert covered.mean() == pytest.approx(0.8, abs=0.005)
    assert "taken as longitude and latitude" in capsys.readouterr().out


@pytest.mark.slow
def test_clusters_at_high_latitude(capsys):
    """The districts are 6 km apart east-west and 9 km north-south: in degrees, the other way."""
    rng = np.random.default_rng(0)
    east, north = (rng.choice([0, apart], 80) + rng.normal(0, 0.3, 80) for apart in (6, 9))
    saved(10 + east / 55.6, 60 + north / 111.2)
    assert main(["run", "find_clusters", "out", "data=t.csv", "k=2"]) == 0
    assert pd.read_csv("out/result.csv").cluster.groupby(north > 4.5).nunique().max() == 1
    assert f"{60 + north[north > 4.5].mean() / 111.2:.4f}" in capsys.readouterr().out
