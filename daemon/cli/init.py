"""`thetamle init`."""

import math
import shlex
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from thetamle.daemon.cli import options
from thetamle.daemon.cli.examples import example_configurations, example_file
from thetamle.daemon.cli.logs import plain
from thetamle.daemon.cli.reading import (
    creating,
    file_options,
    require_creatable,
    with_the_files_transmitters,
)
from thetamle.daemon.config.doubts import doubts
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.frontend import FrontEndSettings
from thetamle.daemon.config.loading import PATH_KEYS, Tables, config_of, given_settings
from thetamle.daemon.config.records import build, suggest
from thetamle.daemon.config.writing import as_toml, literal
from thetamle.daemon.files import (
    advice,
    arrays,
    blaming,
    captures,
    kind_of,
    read_file,
    variables_in,
)
from thetamle.daemon.files.recording import holds_raw_samples
from thetamle.daemon.parsing.text import ConfigError, read_toml
from thetamle.daemon.ti.beside import is_profile, profile_beside
from thetamle.daemon.transport.addresses import is_local

_HALF_WIDTHS_DEG = 80, 70, 60, 45, 30
_PFA, _PFA_FOR_LARGE_FRAMES, _LARGE_FRAME_CELLS = 1e-5, 1e-6, 50_000
_CARD = {"kind": "dca1000", "endpoint": "udp://127.0.0.1:4098"}
_CARDS_TARGET = "udp://192.168.33.30:4098"

_SOURCE_HELP = (
    "A TI profile, a capture, or an example: dca1000, gnuradio, mmwave, mock, mountaintop, "
    "mountaintop-raw, or thetamle for every default. Without it, for `thetamle simulate`."
)


def init(
    source: Annotated[str | None, typer.Argument(metavar="[SOURCE]", help=_SOURCE_HELP)] = None,
    board: Annotated[str | None, typer.Option(metavar="NAME", help="Such as xwr6843-isk.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write it here, and not to standard output.")
    ] = None,
    force: options.Force = False,
    overrides: options.Overrides = None,
    variable: options.Variable = None,
    reshape: options.Reshape = None,
    axes: options.Axes = None,
) -> None:
    """Write a short configuration to start from."""
    if out:
        require_creatable(out, force)
    given = given_settings(None, [*(overrides or ()), *([f"array.board={board}"] if board else [])])
    typed = given.get("file", {}) | file_options(variable, reshape, axes)
    described = build(FileSettings, typed, "--")
    given["file"] = {key: getattr(described, key) for key in typed}

    name = str(out or "radar.toml")
    if source and not Path(source).exists():
        text, following = _of_an_example(source, given, out), ["check"]
        following = ["simulate", "--mmwave"] if source.startswith("mock") else following
    else:
        draft = _Draft(given)
        capture = draft.learn_from(Path(source)) if source else None
        text = draft.finished(out)
        following = ["check" if source else "run", *([str(capture)] if capture else [])]
    hint = f"Next: thetamle {plain(shlex.join([*following, '--config', name]))}"
    if out:
        with creating(out, force) as file:
            file.write(text.encode())
        print(f"Wrote {out}.\n{hint}")
    else:
        print(text, end="", flush=True)
        print(f"Save that as {name}. {hint}", file=sys.stderr)


def _of_an_example(name: str, given: Tables, out: Path | None) -> str:
    """As it is, with a copy of any profile that it names, unless the user has added to it."""
    examples = example_configurations()
    if (path := examples.get(name.removesuffix(".toml"))) is None:
        raise ConfigError(f"{name} is neither a file nor an example; {suggest(name, examples)}")
    text, tables = path.read_text("utf-8"), read_toml(path)
    if profile := tables.get("frontend", {}).get("mmwave_cfg"):
        tables["frontend"]["mmwave_cfg"] = str(example_file(profile))
        if out and not (copy := out.with_name(profile)).exists():
            with creating(copy, overwrite=False) as file:
                file.write(example_file(profile).read_bytes())
            tables["frontend"]["mmwave_cfg"] = str(copy)
        text = text.replace(
            f'"{profile}"', literal(_as_seen_from(out, tables["frontend"]["mmwave_cfg"]))
        )
    if not any(given.values()):
        return text
    tables.pop("version", None)
    draft = _Draft({each: tables.get(each, {}) | given.get(each, {}) for each in tables | given})
    return draft.finished(out)


class _Draft:
    """What the user gave stands. The source, and then the defaults, fill in the rest."""

    def __init__(self, given: Tables) -> None:
        self._tables, self._notes = given, ["`thetamle init thetamle` lists every setting."]

    def learn_from(self, source: Path) -> Path | None:
        """Returns it, if it is a capture."""
        self._notes.insert(0, f"For {plain(source.name)}.")
        if is_profile(source):
            self._offer("frontend", mmwave_cfg=str(source))
            self._for_a_card()
            return None
        with blaming(source):
            kind = kind_of(source, build(FileSettings, self._tables["file"], "file."))
        was_told = self._has("frontend", "mmwave_cfg", "kind") or self._has("file", "reshape")
        if kind in captures.KINDS:
            if not was_told and (beside := profile_beside(source)):
                self._offer("frontend", mmwave_cfg=str(beside))
            self._for_a_card()
        elif kind != "recording":
            self._for_an_array(source)
        elif holds_raw_samples(source) and not was_told:
            cure = "give the radar's profile instead, or --set frontend.kind"
            raise ConfigError(f"{source} holds raw samples, and not what made them: {cure}")
        settings = with_the_files_transmitters(source, config_of(self._tables))
        if slots := settings.frontend.tx_slots:
            self._offer("frontend", tx_slots=slots)
        with closing(read_file(source, settings)) as entries:
            next(entries, None)  # a file that cannot be read says so now
        return source

    def finished(self, out: Path | None) -> str:
        self._offer("detector", method="joint")
        shape = config_of(self._tables).front_end.raw_shape or ()
        is_large = math.prod(shape[:-1]) > _LARGE_FRAME_CELLS
        self._offer("detector", pfa=_PFA_FOR_LARGE_FRAMES if is_large else _PFA)
        has_sectors = any(name.startswith("sectors.") for name in self._tables)
        if not (has_sectors or self._has("sector", "half_width_deg", "theta_rad", "beta_rad")):
            self._offer("sector", centre_deg=0, half_width_deg=self._widest_clear_deg())
        settings = config_of(self._tables)
        if settings.frontend.profile and not settings.installation.geometry:
            self._notes.append(
                "The array is taken for the usual row: name the board in array.board."
            )
        self._notes += [f"Warning: {plain(each)}" for each in doubts(settings)]
        for section, keys in PATH_KEYS.items():
            for key, value in self._tables.get(section, {}).items():
                if key in keys and isinstance(value, str):
                    self._tables[section][key] = _as_seen_from(out, value)
        return as_toml(self._tables, self._notes)

    def _for_a_card(self) -> None:
        if not self._has("frontend", "mmwave_cfg"):
            return
        profile = build(FrontEndSettings, self._tables["frontend"], "frontend.").profile
        assert profile
        self._offer("frontend", remove_static=profile.layout.loops > 2)
        if self._has("control", "serial", "card"):
            is_mock = is_local(str(self._tables["control"].get("card")))
            self._offer("input", endpoint=_CARD["endpoint"] if is_mock else _CARDS_TARGET)
            self._offer("input", **_CARD)
        elif profile.unverified:
            self._notes.append(f"A DCA1000 cannot be the input yet: {plain(profile.unverified)}.")
        elif not self._has("input", "kind", "endpoint"):
            self._offer("input", **_CARD)

    def _for_an_array(self, source: Path) -> None:
        settings = config_of(self._tables)
        with blaming(source), ExitStack() as opened:
            variables = variables_in(source, settings.file, opened)
            numeric = [each for each in variables if each.open]
            if not numeric or self._has("file", "reshape", "axes"):
                return
            with suppress(ValueError):
                arrays.reading_of(arrays.choose(variables, settings), variables, settings)
                return
            named = [each for each in numeric if each.name == settings.file.variable]
            variable = max(named or numeric, key=lambda each: each.size)
        guesses = advice.guesses(variable, settings)
        fitting = [
            each for each in guesses if settings.frontend.kind in (None, each.kind) or not each.kind
        ]
        for guess in fitting[:1]:
            chosen = {"variable": variable.name, "reshape": guess.reshape, "axes": guess.axes}
            self._offer("file", **{key: value for key, value in chosen.items() if value})
            self._offer("frontend", **({"kind": guess.kind} if guess.kind else {}))
            self._notes.append(
                f"[file] is a guess from its shape, {list(variable.shape)}: check it."
            )
        self._notes += [f"If it holds {each.holds}, {each} may fit." for each in fitting[1:]]

    def _widest_clear_deg(self) -> int:
        """The widest sector in which the array can tell the directions apart, if there is one."""

        def ambiguities(half_width_deg: int) -> int:
            sector = {"centre_deg": 0, "half_width_deg": half_width_deg}
            sector |= self._tables.get("sector", {})
            return len(list(doubts(config_of(self._tables | {"sector": sector}))))

        return min(_HALF_WIDTHS_DEG, key=ambiguities)

    def _has(self, section: str, *keys: str) -> bool:
        return any(key in self._tables.get(section, {}) for key in keys)

    def _offer(self, section: str, **values: Any) -> None:
        table = self._tables.setdefault(section, {})
        table |= {key: value for key, value in values.items() if key not in table}


def _as_seen_from(out: Path | None, path: str) -> str:
    """A file in or under the configuration's folder moves with it."""
    whole = Path(path).absolute()
    is_within = out is not None and whole.is_relative_to(out.parent.absolute())
    return (whole.relative_to(out.parent.absolute()) if out and is_within else whole).as_posix()
