"""A mock of the demo firmware's command line: what it answers, and the profile that it runs."""

import logging
from dataclasses import replace
from enum import IntEnum, StrEnum
from pathlib import Path

from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.control.limits import beyond_limits, fft_size
from thetamle.daemon.ti.control.script import MAX_LINE_BYTES, STREAMING
from thetamle.daemon.ti.profile import Profile, every_subframe

_log = logging.getLogger(__name__)

STALL_FRAMES = 20

PROMPT = "mmwDemo:/>"
BANNER = "*" * 42, "A mock of the mmWave SDK's demo", "*" * 42

_FIXED_ONCE_OPEN = "channelCfg", "adcCfg", "lowPower"
_SIGNAL_COMMANDS = ("channelCfg", "adcCfg", "adcbufCfg", "profileCfg", "chirpCfg", "lvdsStreamCfg")
_FIXED_WHILE_RUNNING = {
    *_FIXED_ONCE_OPEN,
    *_SIGNAL_COMMANDS,
    *("flushCfg", "dfeDataOutputMode", "frameCfg", "advFrameCfg", "subFrameCfg", "bpmCfg"),
    *("bpmCfgAdvanced", "ddmPhaseShiftAntOrder"),
}
_DETECTOR_COMMANDS = {  # these set the chip's own detector, and are accepted but ignored
    *("guiMonitor", "cfarCfg", "cfarFovCfg", "aoaFovCfg", "multiObjBeamForming", "clutterRemoval"),
    *("calibDcRangeSig", "extendedMaxVelocity", "peakGrouping", "nearFieldCfg", "calibData"),
    *("compRangeBiasAndRxChanPhase", "measureRangeBiasAndRxChanPhase", "analogMonitor"),
    *("CQRxSatMonitor", "CQSigImgMonitor", "doaCfg", "calibMonCfg", "antGeometryCfg"),
    *("antennaCalibParams", "compressionCfg", "intfMitigCfg", "localMaxCfg", "rangeProcCfg"),
}
_ARGUMENT_COUNTS = {
    **{"channelCfg": (3, 5), "adcCfg": (2,), "adcbufCfg": (4, 5), "profileCfg": (14,)},
    **{"chirpCfg": (8,), "frameCfg": (7, 8), "lvdsStreamCfg": (4,), "dfeDataOutputMode": (1,)},
}
_DONE, _FAILED = "Done", "Error -1"
_DATA_PORT_BYTES_PER_S = 92_160
_POINTS, _POINT_BYTES = 500, 20  # the most that the chip's own detector reports, in a busy scene


class MockFault(StrEnum):
    SILENT_CARD = "silent-card"
    SILENT_BOARD = "silent-board"
    REFUSED_LINE = "refused-line"
    IGNORED_LINE = "ignored-line"
    NO_DATA = "no-data"
    STALL = "stall"  # the board stops after STALL_FRAMES frames of each run


class State(IntEnum):
    NEW = 0
    RUNNING = 2
    STOPPED = 3


class Firmware:
    """The firmware, which starts in the state that it has after a reset."""

    def __init__(self, platform: str, silicon: str = "") -> None:
        self.state, self.has_crashed = State.NEW, False
        self.subframes: list[Profile] = []  # those in use since the latest start
        self._platform, self._silicon = platform, silicon
        self._lines: list[list[str]] = []
        self._opened_with: list[list[str]] | None = None

    @property
    def frames(self) -> int:
        """The number of frames that follow sensorStart, where 0 means no limit."""
        frame = self._last("frameCfg")
        return int(float(frame[4])) if frame else 0

    @property
    def is_streaming(self) -> bool:
        return self._last("lvdsStreamCfg")[2:] == STREAMING.split()[2:]

    def finish_frame(self, profile: Profile) -> list[str]:
        """Crash if the output that guiMonitor asks for does not leave within a frame."""
        loops, samples, channels = profile.layout.shape
        bins = fft_size(samples)
        # Points, range and noise profiles, and the heat maps of azimuth and Doppler.
        sizes = _POINTS * _POINT_BYTES, 2 * bins, 2 * bins, 4 * bins * channels, 2 * bins * loops
        switches = zip(sizes, self._last("guiMonitor")[-6:], strict=False)
        size_bytes = sum(size for size, switch in switches if switch.isdigit() and switch != "0")
        self.has_crashed = size_bytes > _DATA_PORT_BYTES_PER_S * profile.period_s
        return ["Exception: objectdetection.c, line 428."] if self.has_crashed else []

    def answer(self, line: str, fault: MockFault | None = None) -> list[str]:
        words = [word for word in line[:MAX_LINE_BYTES].split(" ") if word]
        match words:
            case []:
                return []
            case _ if line.startswith("%"):
                return ["Skipped"]
            case ["version"]:
                facts = {"Platform": self._platform, "Device Info": self._silicon}
                return [*(f"{name:24}: {fact}" for name, fact in facts.items()), _DONE]
            case ["queryDemoStatus"]:
                return [f"Sensor State: {self.state:d}", "Data port baud rate: 921600", _DONE]
            case ["sensorStart", *_]:
                return self._start()
            case ["sensorStop"] if self.state is State.RUNNING:
                self.state = State.STOPPED
                return [_DONE]
            case ["sensorStop"]:
                return ["Ignored: Sensor is already stopped", _DONE]
        return self._configure(words, fault)

    def _configure(self, words: list[str], fault: MockFault | None) -> list[str]:
        name, count = words[0], len(words) - 1
        if name not in _FIXED_WHILE_RUNNING | _DETECTOR_COMMANDS:
            return [f"'{name}' is not recognized as a CLI command"]
        too_late = self.state is State.RUNNING and name in _FIXED_WHILE_RUNNING
        if too_late or (fault is MockFault.IGNORED_LINE and name == "channelCfg"):
            return ["Ignored: This command is not allowed after sensor has started", _DONE]
        misused = count not in _ARGUMENT_COUNTS.get(name, [count])
        if misused or (fault is MockFault.REFUSED_LINE and name == "profileCfg"):
            return ["Error: Invalid usage of the CLI command", _FAILED]
        self._lines = [] if name == "flushCfg" else [*self._lines, words]
        return [_DONE]

    def _start(self) -> list[str]:
        if self.state is State.RUNNING:
            return ["Ignored: Sensor is already started", _DONE]
        if not all(map(self._last, _SIGNAL_COMMANDS)):
            return ["Error: Full configuration must be provided before the sensor starts", _FAILED]
        fixed = list(map(self._last, _FIXED_ONCE_OPEN))
        if self._opened_with not in (None, fixed):
            self.has_crashed = True
            return ["Exception: mmw_cli.c, line 1."]
        try:
            texts = [f"% Platform:{self._platform}", *map(" ".join, self._lines)]
            self.subframes = every_subframe(Path("the profile"), texts)
        except ConfigError as error:
            return [f"Error: the mock cannot run {error}", _FAILED]
        for_the_demo = (replace(each, is_for_the_demo=True) for each in self.subframes)
        limits = (limit for each in for_the_demo for limit in beyond_limits(each, self._platform))
        if limit := next(limits, None):
            _log.warning("mock board: the profile %s", limit)  # a real board does not say why
            return [_FAILED]
        is_first, self.state, self._opened_with = self.state is State.NEW, State.RUNNING, fixed
        return ["Debug: Init Calibration Status = 0x7fe", _DONE] if is_first else [_DONE]

    def _last(self, name: str) -> list[str]:
        return next((words for words in reversed(self._lines) if words[0] == name), [])
