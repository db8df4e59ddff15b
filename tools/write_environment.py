"""Write environment.yml from pyproject.toml, with the same bounds."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ON_CONDA_FORGE = {
    "dask[distributed]": ["dask-core", "distributed"],
    "interface-meta": ["interface_meta"],
    "vega-datasets": ["vega_datasets"],
}
ONLY_BY_PIP = ("chardet", "sphinx-mathjax-offline")
HEAD = """\
# Written from pyproject.toml by tools/write_environment.py. Run in this folder:
#     micromamba create -f environment.yml
name: measures
channels:
  - conda-forge
  - nodefaults
dependencies:
"""


def environment() -> str:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    conda, pip = [f"python{project['requires-python']}"], []
    for requirement in project["dependencies"] + project["optional-dependencies"]["dev"]:
        name, bounds = re.split("(?=[<>=])", requirement, maxsplit=1)
        if name in ONLY_BY_PIP:
            pip.append(requirement)
        else:
            conda += [own + bounds for own in ON_CONDA_FORGE.get(name, [name])]
    lines = [f"  - {entry}\n" for entry in [*conda, "pip", "pip:"]]
    return HEAD + "".join(lines + [f"      - {entry}\n" for entry in [*pip, "--editable ."]])


if __name__ == "__main__":
    (ROOT / "environment.yml").write_text(environment(), encoding="utf-8")
