"""`thetamle simulate --mmwave`: the mock board and card, in the simulated room."""

import logging
import string
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from thetamle.core.checks import SettingError, require
from thetamle.daemon.cli import signals
from thetamle.daemon.cli.room import USUAL_BOARD, BoardInRoom, radar_of
from thetamle.daemon.config.schema import Config
from thetamle.daemon.ti.mock.faults import MockFault
from thetamle.daemon.ti.mock.radar import MockRadar
from thetamle.daemon.transport.addresses import blaming, is_local

_log = logging.getLogger(__name__)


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
    """The settings say which board it is. It runs whatever profile it is sent."""
    board = settings.installation.board or USUAL_BOARD
    if expected := settings.frontend.profile:
        radar_of(expected, board)  # says now if the room cannot serve it
    with blaming("control.card"):
        return MockRadar(card, board, lambda sent: BoardInRoom(sent, board, seed).samples, fault)


@contextmanager
def _linked(name: Path, terminal: str) -> Iterator[None]:
    """A pseudo-terminal cannot choose its name. Only a dead mock's link is replaced."""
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
