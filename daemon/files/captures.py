"""A TI radar's capture, cut into frames by the radar's profile, or else by the [file] settings."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.daemon.advice import Log
from thetamle.daemon.config.frontend import FrontEndSettings
from thetamle.daemon.config.schema import Config
from thetamle.daemon.files import arrays, pcap
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.parsing.variables import Variable
from thetamle.daemon.ti import capture_files, cascade_files, framings
from thetamle.daemon.ti.adc_layout import WORD
from thetamle.daemon.ti.beside import profile_beside
from thetamle.daemon.ti.packets import Framing
from thetamle.daemon.transport.events import Entry, Incident

_log = Log(__name__)

KINDS = "bin", "pcap", "cascade"

_MAX_FRAME_WORDS = 2**27
_WAVEFORM = "layout", "code", "scales"
_NO_PROFILE = (
    "a DCA1000's data need frontend.mmwave_cfg: the radar's own .cfg file, or mmWave Studio's log, "
    "JSON or Lua script, and none lies beside it. Or describe its words, which on two lanes are "
    '`file.reshape = "-1,LOOPS,TX,RX,HALF_THE_SAMPLES,2,2"`, '
    '`file.axes = "frame,chirp,tx,rx,sample,iq,sample"` and `frontend.kind = "fmcw"`. '
    "If it is not from a DCA1000, set file.datatype"
)
_NO_CASCADE_PROFILE = (
    "a cascade's capture needs frontend.mmwave_cfg to be the .mmwave.json of all four chips, which "
    "mmWave Studio saves beside it"
)


def read(path: Path, kind: str, config: Config) -> Iterator[Entry]:
    profile = config.frontend.profile
    if kind == "cascade":
        if not (profile and profile.is_cascade):
            raise ConfigError(f"{path}: {_NO_CASCADE_PROFILE}")
        return cascade_files.read(path, profile.layout)
    if profile and profile.is_cascade:
        raise ValueError(f"is not named like a cascade's file, and {profile.path} is a cascade's")
    _require_samples(path, config)
    is_bare = kind == "bin" and not capture_files.has_headers(path)
    framing: Framing
    if profile:
        framing = config.file_layout() if is_bare else config.card_layout()
        if config.frontend.reordered and not is_bare:
            _log.warning("frontend.reordered is not used, since packets keep the wire's order")
    elif config.file.reshape:
        framing = _FramingFromSettings(config)
    else:
        raise ConfigError(f"{path}: {_NO_PROFILE}")
    entries = capture_files.read(path, framing) if kind == "bin" else pcap.read(path, framing)
    return itertools.chain(_doubt_of_the_profile(path, config.frontend), entries)


def _doubt_of_the_profile(path: Path, settings: FrontEndSettings) -> list[Entry]:
    """Samples carry no sign of their waveform, so a wrong profile can give plausible targets."""
    used, own = settings.profile, None
    with suppress(ValueError):  # a file that was not asked for must not stop the reading
        namesake = profile_beside(path, only_its_namesake=True) if used else None
        if used and namesake and namesake.absolute() != used.path.absolute():
            own = dataclasses.replace(settings, mmwave_cfg=str(namesake)).profile
    if not (used and own) or all(getattr(used, key) == getattr(own, key) for key in _WAVEFORM):
        return []
    event = f"it is read with {used.path}, whose chirps differ from those of {own.path} beside it"
    cure = "set frontend.mmwave_cfg to the profile that the radar ran"
    return [Entry(Incident("wrong_profile", event, cure, path.name), 0)]


def _require_samples(path: Path, config: Config) -> None:
    lanes = config.frontend.profile.layout.lanes if config.frontend.profile else None
    with path.open("rb") as file:
        if fault := framings.other_framing(file.read(framings.START_BYTES), lanes):
            raise ValueError(": ".join(fault))


class _FramingFromSettings:
    def __init__(self, config: Config) -> None:
        lengths = config.file.reshape or ()
        if (words := abs(math.prod(lengths))) > _MAX_FRAME_WORDS:
            raise ValueError(f"a frame may have {_MAX_FRAME_WORDS} words, and these have {words}")
        variables = [Variable("", (words,), "int16", lambda: np.empty(0, WORD))]
        self._reading = arrays.reading_of(variables[0], variables, config)
        axes = self._reading.arrangement.axes
        named = zip(axes, lengths[:: -1 if config.file.order == "F" else 1], strict=True)
        if "frame" in axes[1:] or any(axis != "frame" and n < 0 for axis, n in named):
            raise ValueError("in a capture the frame axis is the slowest, and no other may be -1")
        self.frame_bytes = math.prod(self._reading.arrangement.frame_shape) * WORD.itemsize

    def decode(self, raw: bytes) -> Complexes:
        return self._reading.convert(self._reading.arrangement.in_order(np.frombuffer(raw, WORD)))
