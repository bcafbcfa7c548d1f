"""The daemon's whole chain for Python users, from arrays and files to scans."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import Array
from thetamle.core.checks import require
from thetamle.core.messages import Frame
from thetamle.daemon import files
from thetamle.daemon.advice import Log, as_warnings
from thetamle.daemon.cli.progress import progress_bar
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.loading import Tables, config_of, given_settings, overridden, tables_of
from thetamle.daemon.config.records import build
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.settings import doubts
from thetamle.daemon.files import arrays
from thetamle.daemon.files.settings import config_for, warn_of_raw_samples, with_transmitters
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.parsing.variables import Variable
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.starter import Draft
from thetamle.daemon.ti.adc_layout import WORD
from thetamle.daemon.transport.events import Entry
from thetamle.scan import Scan

_log = Log(__name__)

Settings = Mapping[str, Any]
Axes = str | Sequence[str]
AnyPath = str | os.PathLike[str]

_IN_MEMORY = "the array"


class Radar:
    """One radar's stream, with the checks and the results of `thetamle detect`.

    Make one with `from_profile` or `from_config`, and use it from one thread at a time. Bad
    settings or data raise ValueError, and advice comes as a `RadarWarning`.
    """

    def __init__(self, _tables: Tables) -> None:
        self._tables, self._config = _tables, config_of(_tables)
        self._layout: tuple[object, ...] = ()  # of the last array that `process` took
        self._warned_of: set[str] = set()
        self._warn_of_doubts(self._config)
        self._stream = _ArrayStream(self._config)

    @classmethod
    def from_profile(
        cls, profile: AnyPath, board: str | None = None, settings: Settings | None = None
    ) -> Self:
        """A radar with the settings that `thetamle init` writes for a TI profile.

        Args:
            profile: a .cfg file, mmWave Studio's log, JSON or Lua, or a capture that lies by one.
            board: such as "xwr1843".
            settings: tables that replace some of those settings, as {"detector": {"pfa": 1e-6}}.
        """
        with as_warnings():
            named = {"array": {"board": board}} if board else {}
            draft = Draft({"file": {}} | overridden(_tables_of(settings), tables_of(named)))
            draft.learn_from(Path(profile).expanduser())
            return cls(draft.completed())

    @classmethod
    def from_config(cls, config: AnyPath | Settings, settings: Settings | None = None) -> Self:
        """A radar from a TOML file, or from a dict of the same tables. `settings` override it."""
        with as_warnings():
            if isinstance(config, Mapping):
                tables = _tables_of(config)
            else:
                tables = given_settings(Path(config).expanduser(), ())
            return cls(overridden(tables, _tables_of(settings)))

    def process(
        self, samples: ArrayLike, axes: Axes | None = None, *, time_ns: int | None = None
    ) -> Scan:
        """Process the stream's next frame.

        Args:
            samples: one frame, as complex numbers, integer I and Q, or a DCA1000's words or bytes.
            axes: the names of its axes, such as "chirp,tx,rx,sample". The default is `file.axes`,
                or else (chirps, samples, channels), where the first axis may be left out.
            time_ns: the frame's time, which the tracker uses and the scan carries.
        """
        with as_warnings():
            array = _as_array(samples)
            layout = array.shape, array.dtype, _plain(axes)
            if layout != self._layout:
                self._stream.expect(array, self._config_for_array(array, axes))
                self._layout = layout
            return self._stream.process(array, time_ns)

    def read(
        self,
        source: AnyPath | ArrayLike,
        axes: Axes | None = None,
        *,
        reshape: str | Sequence[int] | None = None,
        variable: str | None = None,
        progress: bool = False,
    ) -> Iterator[Scan]:
        """Give a scan for each frame of a file, or of an array that holds several.

        Each call starts afresh, as `thetamle detect` does, and holds one frame at a time. `axes`,
        `reshape` and `variable` are that command's options. `progress` shows a bar.
        """
        with as_warnings():
            if isinstance(source, str | os.PathLike):
                path = Path(source).expanduser()
                with files.blaming(path):
                    path.stat()  # a missing file is named now, and not at the first frame
                described = self._described(axes=axes, reshape=reshape, variable=variable)
                config = config_for(path, self._tables, described)
                self._warn_of_doubts(config)
                warn_of_raw_samples(path, config)
                return _scans(path, files.read_file(path, config), config, progress)
            array = _as_array(source)
            config = self._config_for_array(array, axes, reshape)
            entries = files.read_array(Variable.of(array), config, _IN_MEMORY)
            return _scans(_IN_MEMORY, entries, config, progress)

    def __repr__(self) -> str:
        detector, array = self._config.detector, self._config.installation.description
        return f"<Radar: {detector.method} at pfa = {detector.pfa:g}; the array is {array}>"

    def _described(self, **options: object) -> FileSettings:
        return build(FileSettings, self._tables.get("file", {}) | _plain(options), "")

    def _config_for_array(self, array: Array, axes: Axes | None, reshape: object = None) -> Config:
        """[file] may describe a whole file, whose frames are now given one by one."""
        described = dataclasses.replace(self._described(axes=axes, reshape=reshape), variable=None)
        if axes is not None and reshape is None:
            described = dataclasses.replace(described, reshape=None)
        names = described.axis_names or ()
        if axes is None and not described.reshape and len(names) == array.ndim + 1:
            kept = (
                own
                for own, name in zip(described.axes or (), names, strict=True)
                if name != "frame"
            )
            described = dataclasses.replace(described, axes=tuple(kept))
        config = dataclasses.replace(self._config, file=described)
        with files.blaming(_IN_MEMORY):
            config = with_transmitters([Variable.of(array)], config)
        self._warn_of_doubts(config)
        return config

    def _warn_of_doubts(self, config: Config) -> None:
        for doubt in doubts(config):
            if doubt not in self._warned_of:
                self._warned_of.add(doubt)
                _log.warning("%s", doubt)


class _ArrayStream:
    """The frames that are given to `process`."""

    def __init__(self, config: Config) -> None:
        self._config, self._pipeline, self._seq = config, Pipeline(config, Ledger()), 0

    def expect(self, array: Array, config: Config) -> None:
        """From now on the frames are laid out as this one, which `config.file` describes."""
        reading = _reading_of(array, config)
        if reading.arrangement.length("frame") > 1 or reading.arrangement.ends_inside_a_frame:
            cure = "give it to `read`. If it is one frame, name its axes"
            raise ValueError(f"{_IN_MEMORY} holds more than one frame: {cure}")
        if config.frontend != self._config.frontend:  # a tx axis has told the transmitters
            self._pipeline = Pipeline(config, Ledger())
        self._config, self._convert = config, reading.convert  # which learns what codes mean

    def process(self, array: Array, time_ns: int | None) -> Scan:
        samples = self._convert(_reading_of(array, self._config).arrangement.frame(0))
        if np.may_share_memory(samples, array):  # the caller may fill its buffer again
            samples = samples.copy()
        if self._seq == 0 and self._config.front_end.transform is None:
            files.warn_of_pulses(samples, "")
        processed = self._pipeline.process("", Frame(self._seq, samples, time_ns=time_ns))
        self._seq += 1
        return Scan("", processed, self._config)


def _reading_of(array: Array, config: Config) -> arrays.Reading:
    variable = Variable.of(array)
    with files.blaming(_IN_MEMORY):
        return arrays.reading_of(variable, [variable], config)


def _scans(
    name: Path | str, entries: Iterable[Entry], config: Config, progress: bool
) -> Iterator[Scan]:
    ledger = Ledger()
    with ExitStack() as opened:
        advance = opened.enter_context(progress_bar(shown=progress))
        arrivals = opened.enter_context(closing(files.admitted(entries, ledger, advance)))
        results = Pipeline(config, ledger).run(arrivals)
        while True:
            with as_warnings():  # which must end before the caller's own code runs
                result = next(results, None)
            if result is None:
                break
            yield Scan(result[0].topic, result[1], config)
    files.require_tested_cells(name, ledger, told_by="the warnings say")


def _as_array(samples: Any) -> Array:
    """xwr's frames keep the card's bytes in `data`."""
    raw = samples if isinstance(samples, bytes | bytearray) else getattr(samples, "data", None)
    if not isinstance(raw, bytes | bytearray):
        return np.asarray(samples)
    if not getattr(samples, "complete", True):
        _log.warning("the frame is incomplete, so it may give false targets: packets were lost")
    return np.frombuffer(raw, WORD)


def _tables_of(settings: Settings | None) -> Tables:
    rule = 'must be a dict of tables, such as {"detector": {"pfa": 1e-6}}'
    require(isinstance(settings, Mapping | None), "settings", settings, rule)
    return tables_of(_plain(settings or {}))


def _plain(value: object) -> Any:
    """A copy in the types that TOML has. None stands for a key that is not given."""
    match value:
        case Mapping():
            return {str(key): _plain(each) for key, each in value.items() if each is not None}
        case np.ndarray() | np.generic():
            return value.tolist()
        case list() | tuple() | range():
            return [_plain(each) for each in value]
        case os.PathLike():
            return os.fspath(value)
    return value
