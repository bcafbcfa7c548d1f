"""The settings that a data file implies: the profile beside it, and its number of TDM slots."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from thetamle.core.checks import require
from thetamle.daemon.advice import Log
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.loading import Tables, config_of
from thetamle.daemon.config.schema import Config
from thetamle.daemon.files import arrays, blaming, captures, kind_of, variables_in
from thetamle.daemon.files.recording import holds_raw_samples
from thetamle.daemon.parsing.variables import Variable
from thetamle.daemon.ti.beside import profile_beside

_log = Log(__name__)


def config_for(file: Path | None, given: Tables, described: FileSettings) -> Config:
    """Build the configuration from the tables, `described` as [file], and what the file implies."""
    front_end = dict(given.get("frontend", {}))
    wants_a_profile = not front_end.get("mmwave_cfg") and front_end.get("kind") is None
    if file and wants_a_profile and (beside := profile_for(file, described)):
        _log.info("profile: %s, which lies beside the capture", beside)
        front_end["mmwave_cfg"] = str(beside)
    config = dataclasses.replace(config_of(given | {"frontend": front_end}), file=described)
    return with_the_files_transmitters(file, config) if file else config


def profile_for(file: Path, described: FileSettings) -> Path | None:
    if described.reshape or not file.exists():
        return None
    with blaming(file):
        return profile_beside(file) if kind_of(file, described) in captures.KINDS else None


def with_the_files_transmitters(file: Path, config: Config) -> Config:
    if not _needs_a_tx_axis(config):
        return config
    with blaming(file), ExitStack() as opened:
        return with_transmitters(variables_in(file, config.file, opened), config)


def with_transmitters(variables: Sequence[Variable], config: Config) -> Config:
    """Take the number of TDM slots from the length of the `tx` axis, if there is no profile."""
    if not _needs_a_tx_axis(config):
        return config
    lengths = dict(zip(config.file.axis_names or (), config.file.reshape or (), strict=False))
    slots = lengths.get("tx", -1)
    if slots < 0:
        if not variables:
            return config
        reading = arrays.reading_of(arrays.choose(variables, config), variables, config)
        slots = reading.arrangement.length("tx")
    if (told := config.frontend.tx_slots) is not None:
        rule = f"must be {slots}, the length of the tx axis, or 1 if all transmitters send at once"
        require(told in (1, slots), "frontend.tx_slots", told, rule)
        return config
    _log.info("the tx axis gives frontend.tx_slots = %d", slots)
    front_end = dataclasses.replace(config.frontend, tx_slots=slots)
    return dataclasses.replace(config, frontend=front_end)


def warn_of_raw_samples(file: Path, config: Config) -> None:
    if holds_raw_samples(file) and config.front_end.transform is None:
        _log.warning("%s holds raw samples: give the settings that it was recorded with", file)


def _needs_a_tx_axis(config: Config) -> bool:
    is_bare_fmcw = config.frontend.kind == "fmcw" and not config.frontend.profile
    return is_bare_fmcw and "tx" in (config.file.axis_names or ())
