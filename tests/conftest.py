import gc
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case of each test that is not slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        quick = [item for item in items if not item.get_closest_marker("slow")]
        items[:] = {item.nodeid.partition("[")[0]: item for item in quick}.values()


def pytest_collection_finish():
    gc.freeze()  # or the collector would go through all the imported modules again and again


@pytest.fixture
def public_data():
    """Reads a public data set whose licence keeps it out of the repository."""

    def read(name):
        path = ROOT.parent / "shared" / "data" / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"{path.name} is not distributed with the project, and was not found")
        return pd.read_csv(path)

    return read


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
