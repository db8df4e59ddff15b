"""Measures on a Box: the search, moving atoms, and the proof. It is loaded only when it is used."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
