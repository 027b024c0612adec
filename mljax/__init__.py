"""Estimate the parameters of a stochastic conductance-based neuron from its membrane potential.

The names in `__init__.pyi` are the public interface; the modules behind them are not. Each is imported
on first use, so that reading a file or asking for `--help` does not load JAX.
"""

import lazy_loader

from mljax import provenance  # noqa: F401  # hashes the source now, before anyone can edit it

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
