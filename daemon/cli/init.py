"""`thetamle init`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from thetamle.daemon.cli import options
from thetamle.daemon.cli.reading import creating, file_options, require_creatable
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.loading import Tables, given_settings
from thetamle.daemon.config.records import build, suggest
from thetamle.daemon.config.writing import example_configurations, example_file, literal
from thetamle.daemon.parsing.text import ConfigError, plain, read_toml
from thetamle.daemon.starter import Draft, as_seen_from

_SOURCE_HELP = (
    "A TI profile, a capture, or an example: dca1000, gnuradio, large-array, mmwave, mock, "
    "mountaintop, mountaintop-raw, platform, sea, or thetamle for every default. With none, it "
    "suits `thetamle simulate`."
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
        text, next_command = _example_text(source, given, out), ["check"]
        next_command = ["simulate", "--mmwave"] if source.startswith("mock") else next_command
    else:
        draft = Draft(given)
        capture = draft.learn_from(Path(source)) if source else None
        capture = capture or draft.folder_of_a_cascade
        text = draft.finished(out)
        next_command = ["check" if source else "run", *([str(capture)] if capture else [])]
    hint = f"Next: thetamle {plain(shlex.join([*next_command, '--config', name]))}"
    if out:
        with creating(out, force) as file:
            file.write(text.encode())
        print(f"Wrote {plain(name)}.\n{hint}")
    else:
        sys.stdout.buffer.write(text.encode())  # TOML is UTF-8, whatever the terminal takes
        sys.stdout.flush()
        print(f"Save that as {plain(name)}. {hint}", file=sys.stderr)


def _example_text(name: str, given: Tables, out: Path | None) -> str:
    """An example's text, with any settings that the user gave. Its profile is put beside `out`."""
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
        profile_path = as_seen_from(out, tables["frontend"]["mmwave_cfg"])
        text = text.replace(f'"{profile}"', literal(profile_path))
    if not any(given.values()):
        return text
    tables.pop("version", None)
    draft = Draft({each: tables.get(each, {}) | given.get(each, {}) for each in tables | given})
    return draft.finished(out)
