"""The θ-MLE detector as a library: arrays in, arrays out."""

from thetamle.core.detector import Detector
from thetamle.core.estimator import tyler
from thetamle.core.result import Result, Skip
from thetamle.core.sector import Sector
from thetamle.core.stream import Stream
from thetamle.core.windows import Window

__all__ = ["Detector", "Result", "Sector", "Skip", "Stream", "Window", "tyler"]
