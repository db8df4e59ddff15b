"""Hides a package from the processes of `make test`, which start by the hundred.

JupyterLab installs it, and jsonschema then imports it along with nbformat. It spends a second on
building a grammar for addresses, which no notebook needs. The library itself does not install it.
"""

raise ImportError("hidden from the tests")
