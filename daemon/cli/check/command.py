"""`thetamle check`."""

import itertools
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from thetamle.daemon.cli import options, signals
from thetamle.daemon.cli.check.capture import Capture
from thetamle.daemon.cli.check.findings import Finding, findings, findings_of_the_settings
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.cli.reading import settings_for_a_file
from thetamle.daemon.cli.run import start_radar
from thetamle.daemon.config.schema import Config, Input
from thetamle.daemon.diagnostics.settings import doubts
from thetamle.daemon.files import InputFileError, read_file
from thetamle.daemon.inputs import listen, open_source
from thetamle.daemon.parsing.text import plain

_IF_SILENT = {
    "zmq": [
        "Is the front end running? `thetamle simulate` can stand in for it.",
        "Its socket must be a PUB, at this host and port.",
    ],
    "gnuradio": [
        "Is the flowgraph running, and do samples reach its sink?",
        "The block must be a ZMQ PUB Sink, not PUSH, REP or a Message Sink, with this address.",
    ],
    "dca1000": [
        "Has your capture tool started the card, and then the radar? Or let [control] do that.",
        "Does the .cfg have `lvdsStreamCfg -1 0 1 0`? Does the card's data LED blink?",
        "The card sends to 192.168.33.30, UDP port 4098, unless it was told otherwise. "
        "Listen on that address, and let it through the firewall.",
    ],
}
_IF_NO_WHOLE_FRAME = {
    "zmq": "It must follow the wire format; for GNU Radio, set input.kind.",
    "gnuradio": "Compare input.shape and input.vlen with the flowgraph, or listen for longer.",
    "dca1000": "Is frontend.mmwave_cfg the radar's own file? Is net.core.rmem_max large enough?",
}
_FILE_FRAMES = 50
_FILE_HELP = "Report on the start of this file, and not on the live input."
_SECONDS_HELP = "How long to listen; 0 only checks the configuration."


def check(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help=_FILE_HELP)] = None,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    seconds: Annotated[float, typer.Option(min=0, max=3600, help=_SECONDS_HELP)] = 3.0,
    variable: options.Variable = None,
    reshape: options.Reshape = None,
    axes: options.Axes = None,
) -> None:
    """Check a configuration, then listen to the input and report what arrives."""
    settings = settings_for_a_file(file, config, overrides, variable, reshape, axes)
    _ = settings.security.for_input, settings.security.for_output  # reading the keys checks them
    print("The configuration is valid.", flush=True)
    warnings = list(doubts(settings))
    for warning in warnings:
        print(f"Warning: {plain(warning)}", flush=True)
    if not (file or seconds > 0):
        _print(findings_of_the_settings(settings))  # exits with 0, so that a reload can go ahead
        return
    capture = _capture_file(file, settings) if file else _capture_input(settings, seconds)
    load_kernels(settings.kernel_needs)

    problems = _print(findings(settings, capture))
    verdict = f"{problems} problem(s), marked with !." if problems else "No problems found."
    reminder = f" See the {len(warnings)} warning(s) above." if warnings else ""
    print(f"\n{verdict}{reminder}")
    if problems:
        raise typer.Exit(1)


def _print(found: Iterable[Finding]) -> int:
    """Print the findings, and return the number of problems among them."""
    problems = 0
    for subject, text, is_problem in found:
        print(f"{'!' if is_problem else ' '} {subject:13} {plain(text)}", flush=True)
        problems += is_problem
    return problems


def _capture_file(file: Path, settings: Config) -> Capture:
    entries = itertools.islice(read_file(file, settings), _FILE_FRAMES)
    capture = Capture((entry.event for entry in entries), live=False)
    if not capture.streams:
        raise InputFileError(f"{file}: has no whole frame")
    return capture


def _capture_input(settings: Config, seconds: float) -> Capture:
    with closing(open_source(settings)) as source:
        stop = signals.stop_event()
        start_radar(source, stop)
        print(f"Listening to {source.endpoint} for {seconds:g} s.\n", flush=True)
        capture = Capture(listen(source, seconds, stop))
    if not capture.streams:
        print("Data came, but no whole frame." if capture.anything else "Nothing arrived.")
        print("\n".join(f"- {line}" for line in _advice(settings.input, capture.anything)))
        raise typer.Exit(1)
    return capture


def _advice(link: Input, heard_anything: bool) -> list[str]:
    if heard_anything:
        return [_IF_NO_WHOLE_FRAME[link.kind]]
    advice = [*_IF_SILENT[link.kind], "If frames are more than a second apart, raise --seconds."]
    if link.kind != "dca1000":
        ours, theirs = ("binds", "connect") if link.bind else ("connects", "bind")
        advice.append(f"This end {ours}, so the other must {theirs}; input.bind reverses that.")
    return advice
