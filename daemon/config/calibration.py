"""The calibration file: a gain for each channel, as `thetamle calibrate` writes it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.checks import SettingError, require
from thetamle.daemon.config.records import build
from thetamle.daemon.parsing.text import ConfigError, read_toml

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Calibration:
    """Each of the input's `channels` is multiplied by its gain, after any conjugation."""

    version: int
    conjugate: bool
    channels: tuple[int, ...]
    gain_db: tuple[float, ...]
    phase_deg: tuple[float, ...]

    def __post_init__(self) -> None:
        require_channels(self.channels)
        require_gains(self.gain_db, self.phase_deg)
        rule = f"must have one number for each of the {len(self.channels)} channels"
        for name, numbers in ("gain_db", self.gain_db), ("phase_deg", self.phase_deg):
            require(len(numbers) == len(self.channels), name, None, rule)

    def as_toml(self, comment: str) -> str:
        return (
            f"# {comment}\nversion = {self.version}\nconjugate = {str(self.conjugate).lower()}\n"
            f"channels = {list(self.channels)}\n"
            f"gain_db = [{', '.join(f'{each:z.3f}' for each in self.gain_db)}]\n"
            f"phase_deg = [{', '.join(f'{each:z.2f}' for each in self.phase_deg)}]\n"
        )


def read_calibration(path: Path) -> Calibration:
    values = read_toml(path)
    try:
        rule = "not a calibration file, which is what `thetamle calibrate` writes"
        require("gain_db" in values or "phase_deg" in values, "no gains", None, rule)
        version = values.get("version")
        require(version == FORMAT_VERSION, "version", version, f"must be {FORMAT_VERSION}")
        return build(Calibration, values, "")
    except SettingError as error:
        raise ConfigError(f"{path}: {error}") from None


def require_channels(channels: Sequence[int]) -> None:
    allowed = len(set(channels)) == len(channels) >= 1 and min(channels) >= 0
    require(allowed, "channels", list(channels), "must be one or more different numbers, from 0")


def require_gains(gain_db: Sequence[float], phase_deg: Sequence[float]) -> None:
    require(all(abs(each) <= 120 for each in gain_db), "gain_db", [*gain_db], "must be within ±120")
    require(all(map(math.isfinite, phase_deg)), "phase_deg", [*phase_deg], "must be finite")
    matched = not gain_db or not phase_deg or len(gain_db) == len(phase_deg)
    require(matched, "phase_deg", [*phase_deg], f"must have {len(gain_db)} numbers, as gain_db has")


def complex_gains(gain_db: Sequence[float], phase_deg: Sequence[float]) -> Complexes:
    """The gains, (N,). An empty `gain_db` means 0 dB, and an empty `phase_deg` means 0°."""
    gains: Complexes = 10 ** (np.array(gain_db or 0) / 20) * np.exp(1j * np.radians(phase_deg or 0))
    return gains
