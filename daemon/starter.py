"""The settings to start from, which `thetamle init` writes and `Radar.from_profile` uses."""

import math
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from thetamle.core.processor import unfolder_of
from thetamle.core.tracks.tracker import TrackSettings
from thetamle.daemon.config.array import AntennaArray
from thetamle.daemon.config.files import USUAL_AXES, FileSettings
from thetamle.daemon.config.frontend import FrontEndSettings
from thetamle.daemon.config.loading import PATH_KEYS, Tables, config_of
from thetamle.daemon.config.records import build
from thetamle.daemon.config.writing import as_toml
from thetamle.daemon.diagnostics import file_axes
from thetamle.daemon.diagnostics.settings import doubts
from thetamle.daemon.files import arrays, blaming, captures, kind_of, read_file, variables_in
from thetamle.daemon.files.recording import holds_raw_samples
from thetamle.daemon.files.settings import with_the_files_transmitters
from thetamle.daemon.parsing.text import ConfigError, plain
from thetamle.daemon.ti.beside import is_profile, profile_beside
from thetamle.daemon.transport.addresses import is_local

_HALF_WIDTHS_DEG = 80, 70, 60, 45, 30
_PFA, _PFA_FOR_LARGE_FRAMES, _LARGE_FRAME_CELLS = 1e-5, 1e-6, 50_000
_CARD = {"kind": "dca1000", "endpoint": "udp://127.0.0.1:4098"}
_CARD_DESTINATION = "udp://192.168.33.30:4098"


class Draft:
    """A configuration in the making. The user's settings win, then the source's, then defaults."""

    def __init__(self, given: Tables) -> None:
        self._tables, self._notes = given, ["`thetamle init thetamle` lists every setting."]

    def learn_from(self, source: Path) -> Path | None:
        """Take settings from a profile or a capture. Returns the path if it is a capture."""
        self._notes.insert(0, f"For {plain(source.name)}.")
        if is_profile(source):
            self._set_default("frontend", mmwave_cfg=str(source))
            self._configure_card()
            return None
        with blaming(source):
            kind = kind_of(source, build(FileSettings, self._tables["file"], "file."))
        is_described = self._has("frontend", "mmwave_cfg", "kind") or self._has("file", "reshape")
        if kind in captures.KINDS:
            if not is_described and (beside := profile_beside(source)):
                self._set_default("frontend", mmwave_cfg=str(beside))
            self._configure_card()
        elif kind != "recording":
            self._guess_file_axes(source)
        elif holds_raw_samples(source) and not is_described:
            cure = "give the radar's profile instead, or set frontend.kind"
            raise ConfigError(f"{source} holds raw samples, but not the radar's settings: {cure}")
        settings = with_the_files_transmitters(source, config_of(self._tables))
        if slots := settings.frontend.tx_slots:
            self._set_default("frontend", tx_slots=slots)
        with closing(read_file(source, settings)) as entries:
            next(entries, None)  # a file that cannot be read says so now
        return source

    @property
    def folder_of_a_cascade(self) -> Path | None:
        """A cascade has no live input, and Studio saves its capture beside the profile."""
        profile = config_of(self._tables).frontend.profile
        return profile.path.parent if profile and profile.is_cascade else None

    def completed(self) -> Tables:
        """The tables, with the detector and the sector that suit a real radar."""
        self._set_default("detector", method="joint")
        shape = config_of(self._tables).front_end.raw_shape or ()
        is_large = math.prod(shape[:-1]) > _LARGE_FRAME_CELLS
        self._set_default("detector", pfa=_PFA_FOR_LARGE_FRAMES if is_large else _PFA)
        if self._has("frontend", "mmwave_cfg"):
            self._turn_tracks_on()
        has_sectors = any(name.startswith("sectors.") for name in self._tables)
        if not (has_sectors or self._has("sector", "half_width_deg", "theta_rad", "beta_rad")):
            self._set_default("sector", **self._widest_sector())
        return self._tables

    def finished(self, out: Path | None) -> str:
        """The text of a configuration file that is to be saved at `out`."""
        settings = config_of(self.completed())
        if settings.frontend.profile and not settings.installation.geometry:
            note = "The array is taken for the usual row: name the board in array.board."
            self._notes.append(note)
        self._notes += [f"Warning: {plain(each)}" for each in doubts(settings)]
        for section, keys in PATH_KEYS.items():
            for key, value in self._tables.get(section, {}).items():
                if key in keys and isinstance(value, str):
                    self._tables[section][key] = as_seen_from(out, value)
        return as_toml(self._tables, self._notes)

    def _turn_tracks_on(self) -> None:
        """A profile was made for the speeds that it can measure, so those suit the tracker too."""
        chain = config_of(self._tables).chain_settings()
        span_mps, unfolder = chain.front_end.scales.velocity_span_mps or 0, unfolder_of(chain)
        span_mps *= unfolder.tests if unfolder else 1
        fastest_mps = max(round(abs(span_mps) / 2), TrackSettings.max_speed_mps)
        self._set_default("tracks", enabled=True, max_speed_mps=float(fastest_mps))

    def _configure_card(self) -> None:
        if not self._has("frontend", "mmwave_cfg"):
            return
        profile = build(FrontEndSettings, self._tables["frontend"], "frontend.").profile
        assert profile
        self._set_default("frontend", remove_static=profile.layout.loops > 2)
        if profile.choice_of_subframe:
            self._set_default("frontend", subframe=0)
            self._notes.append(f"Of the profile's frame, {profile.choice_of_subframe}.")
        if self._has("control", "serial", "card"):
            is_mock = is_local(str(self._tables["control"].get("card")))
            self._set_default("input", endpoint=_CARD["endpoint"] if is_mock else _CARD_DESTINATION)
            self._set_default("input", **_CARD)
        elif profile.unverified:
            self._notes.append(f"A DCA1000 cannot be the input: {plain(profile.unverified)}.")
        elif not self._has("input", "kind", "endpoint"):
            self._set_default("input", **_CARD)

    def _guess_file_axes(self, source: Path) -> None:
        settings = config_of(self._tables)
        with blaming(source), ExitStack() as opened:
            variables = variables_in(source, settings.file, opened)
            numeric = [each for each in variables if each.open]
            if not numeric or self._has("file", "reshape", "axes"):
                return
            variable, guesses = max(numeric, key=lambda each: each.size), []
            with suppress(ValueError):
                variable = arrays.choose(variables, settings)
                arrays.reading_of(variable, variables, settings)
                if settings.frontend.profile:
                    return
                if not file_axes.only_happens_to_fit(variable, settings):
                    guesses = [file_axes.Guess("", USUAL_AXES[-len(variable.shape) :])]
        guesses = guesses or file_axes.guesses(variable, settings)
        kind = settings.frontend.kind
        fitting = [each for each in guesses if kind in (None, each.kind) or not each.kind]
        for guess in fitting[:1]:
            chosen = {"variable": variable.name, "reshape": guess.reshape, "axes": guess.axes}
            self._set_default("file", **{key: value for key, value in chosen.items() if value})
            self._set_default("frontend", **({"kind": guess.kind} if guess.kind else {}))
            shape = list(variable.shape)
            self._notes.append(f"[file] is a guess from its shape, {shape}: check it.")
        self._notes += [f"If it holds {each.holds}, {each} may fit." for each in fitting[1:]]

    def _widest_sector(self) -> dict[str, float]:
        """The widest sector that the array faces, of those with the fewest ambiguities."""

        def ambiguities(sector: dict[str, float]) -> int:
            completed = sector | self._tables.get("sector", {})
            return len(list(doubts(config_of(self._tables | {"sector": completed}))))

        array = build(AntennaArray, self._tables.get("array", {}), "array.")
        spans = (array.facing(0, each) for each in _HALF_WIDTHS_DEG)
        sectors = ({"centre_deg": round(centre), "half_width_deg": half} for centre, half in spans)
        return min(sectors, key=ambiguities)

    def _has(self, section: str, *keys: str) -> bool:
        return any(key in self._tables.get(section, {}) for key in keys)

    def _set_default(self, section: str, **values: Any) -> None:
        table = self._tables.setdefault(section, {})
        table |= {key: value for key, value in values.items() if key not in table}


def as_seen_from(out: Path | None, path: str) -> str:
    """A path to write in `out`: relative if it is under that folder, so that both move together."""
    whole = Path(path).absolute()
    is_within = out is not None and whole.is_relative_to(out.parent.absolute())
    text = (whole.relative_to(out.parent.absolute()) if out and is_within else whole).as_posix()
    return f"./{text}" if text.startswith("~") else text  # which would be a home folder
