"""The simulated room as a TI board sees it: live from the mock board, or written to a capture."""

import logging
import math
import shlex
import string
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.checks import SettingError, require
from thetamle.core.frontend.scales import LIGHT_MPS
from thetamle.core.processor import ChainSettings
from thetamle.daemon.cli import signals
from thetamle.daemon.cli.reading import creating, require_creatable
from thetamle.daemon.config.loading import config_of
from thetamle.daemon.config.schema import Config
from thetamle.daemon.config.writing import example_file
from thetamle.daemon.parsing.text import read_lines
from thetamle.daemon.starter import Draft
from thetamle.daemon.ti.adc_layout import encode_subframes
from thetamle.daemon.ti.boards import BOARDS, board_name
from thetamle.daemon.ti.mock.firmware import MockFault
from thetamle.daemon.ti.mock.radar import MockRadar
from thetamle.daemon.ti.profile import Profile, every_subframe, read_profile
from thetamle.daemon.transport.addresses import blaming, is_local
from thetamle.sim_source.room import REFLECTOR_M, Radar, Room, Truth

_log = logging.getLogger(__name__)

_DEFAULT_BOARD = "xwr1843"
_DEFAULT_FRAMES, _DEFAULT_PROFILE = 40, "room.cfg"


def serve_mock(settings: Config, seed: int, fault: MockFault | None) -> None:
    serial, card = settings.control.serial, settings.control.card
    if not (serial and card):
        rule = "needs control.serial and control.card; `thetamle init mock` writes an example"
        raise SettingError("--mmwave", None, rule)
    require(is_local(card), "control.card", card, "must be on loopback for the mock")
    stop = signals.stop_event()
    with mock_in_room(settings, card, seed, fault) as mock, _linked(Path(serial), mock.serial):
        mock.send_to(settings.input.endpoint)
        _log.info("ready: a mock board at %s, and its card at %s", serial, mock.card)
        mock.serve(stop)


def mock_in_room(
    settings: Config, card: str, seed: int, fault: MockFault | None = None
) -> MockRadar:
    """A mock of the board that the settings name. It runs whatever profile it is sent."""
    board = settings.installation.board or _DEFAULT_BOARD
    if expected := settings.frontend.profile:
        radar_of(expected, board)  # raises now if the room cannot simulate this profile
    with blaming("control.card"):
        return MockRadar(card, board, lambda sent: BoardInRoom(sent, board, seed).samples, fault)


def write_capture(path: Path, settings: Config, frames: int | None, seed: int, force: bool) -> None:
    """Write a capture for the configuration's profile and board, or else for an xWR1843."""
    require(path.suffix.lower() == ".bin", "--capture", str(path), "must end in .bin")
    own, board = settings.frontend.profile, settings.array.board
    rule = "must be given with frontend.mmwave_cfg, to simulate that radar"
    require(bool(board or not own), "array.board", None, rule)
    profile, board = own or read_profile(example_file(_DEFAULT_PROFILE)), board or _DEFAULT_BOARD
    words = settings.frontend.lanes, settings.frontend.iq_order
    subframes = every_subframe(profile.path, read_lines(profile.path), *words)
    rooms = [BoardInRoom(each, board, seed) for each in subframes]
    frames = frames or _DEFAULT_FRAMES
    reordered = settings.file_layout().reordered if own else False
    layouts = [replace(each.layout, reordered=reordered) for each in subframes]

    copy, truth_file = _named_after(path, profile.path), path.with_suffix(".truth.csv")
    is_in_place = copy.exists() and copy.samefile(profile.path)
    for each in (path, truth_file) if is_in_place else (path, truth_file, copy):
        require_creatable(each, force)
    if not is_in_place:
        with creating(copy, force) as file:
            file.write(profile.path.read_bytes())
    lines = [",".join(["seq", *Truth._fields])]
    with creating(path, force) as file:
        for seq in range(frames):
            samples, truths = zip(*(room.frame(seq) for room in rooms), strict=True)
            file.write(encode_subframes(layouts, samples))
            for name, *numbers, person in truths[profile.subframe]:
                measures = ",".join(f"{each:z.3f}" for each in numbers)
                lines.append(f"{seq},{name},{measures},{person}")
    with creating(truth_file, force) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())
    config_file = str(path.with_suffix(".toml"))
    next_command = ["thetamle", "init", str(path), "--board", board, "--out", config_file]
    print(
        f"Wrote {frames} frames to {path}, its profile to {copy}, and the truth to {truth_file}.\n"
        f"Two people walk, and a reflector stands {REFLECTOR_M:g} m straight ahead.\n"
        f"Next: {shlex.join(next_command)}"
    )


def room_as_init_sets_it() -> tuple[Radar, ChainSettings]:
    """The radar of the default capture, and the chain that `thetamle init` gives it."""
    path, draft = example_file(_DEFAULT_PROFILE), Draft({"array": {"board": _DEFAULT_BOARD}})
    draft.learn_from(path)
    chain = config_of(draft.completed()).chain_settings()
    return radar_of(read_profile(path), _DEFAULT_BOARD), chain


class BoardInRoom:
    def __init__(self, profile: Profile, board: str, seed: int) -> None:
        self._room = Room(radar_of(profile, board), seed)
        self._limit = 2 ** (profile.layout.bits - 1) - 1

    def frame(self, seq: int) -> tuple[Complexes, list[Truth]]:
        samples, truths = self._room.frame(seq)
        return np.clip(samples.view(float), -self._limit, self._limit).view(complex), truths

    def samples(self, seq: int) -> Complexes:
        return self.frame(seq)[0]


def radar_of(profile: Profile, name: str) -> Radar:
    board, layout, scales = BOARDS[board_name(name)], profile.layout, profile.scales
    fits = set(profile.channels) <= set(board.channels) and not profile.is_cascade
    require(fits, "the simulated room", None, f"needs a profile for the one chip of an {name}")
    return Radar(
        loops=layout.loops,
        code=profile.code.matrix,
        delays_in_loops=np.array(profile.code.delays_in_loops),
        samples=layout.samples,
        positions_wavelengths=board.positions_wavelengths(profile.channels, profile.carrier_hz),
        signs=board.flips(profile.channels),
        wavelength_m=LIGHT_MPS / profile.carrier_hz,
        range_span_m=scales.range_span_m or math.inf,
        velocity_span_mps=scales.velocity_span_mps or math.inf,
        period_s=profile.period_s,
        is_complex=layout.is_complex,
        doppler_coupling_s=scales.doppler_coupling_s,
    )


@contextmanager
def _linked(name: Path, terminal: str) -> Iterator[None]:
    """Link `name` to the mock's pseudo-terminal. Only a link left by a dead mock is replaced."""
    old = str(name.readlink()) if name.is_symlink() else ""
    is_alike = old.rstrip(string.digits) == terminal.rstrip(string.digits)
    if old == terminal or (is_alike and not name.exists()):
        name.unlink()
    try:
        name.symlink_to(terminal)
    except OSError as error:
        rule = f"cannot be made a link to the mock board ({error.strerror}): is another running?"
        raise SettingError("control.serial", str(name), rule) from None
    signals.before_exit(lambda: name.unlink(missing_ok=True))
    try:
        yield
    finally:
        name.unlink(missing_ok=True)


def _named_after(capture: Path, profile: Path) -> Path:
    endings = {".txt": "_LogFile.txt", ".json": ".mmwave.json", ".lua": ".lua"}
    return capture.with_name(capture.stem + endings.get(profile.suffix.lower(), ".cfg"))
