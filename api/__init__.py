"""Radar detection, from an antenna array's raw samples to targets.

    radar = thetamle.Radar.from_profile("profile.cfg", board="xwr1843")
    for scan in radar.read("adc_data.bin"):
        print(scan.targets["range_m"])

`thetamle.core` has the detectors alone, and `thetamle.daemon.client` talks to a running daemon.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from thetamle.daemon.advice import RadarWarning
    from thetamle.radar import Radar
    from thetamle.scan import Scan, plot

__all__ = ["Radar", "RadarWarning", "Scan", "__version__", "plot"]

__version__: str

_MODULES = {"Radar": "radar", "RadarWarning": "daemon.advice", "Scan": "scan", "plot": "scan"}


def __getattr__(name: str) -> Any:
    """Names are loaded on first use, since the commands must set up NumPy before it is imported."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
