"""The order in which the card and the board are started and stopped."""

import logging
import re
from contextlib import ExitStack, closing
from threading import Event

from thetamle.daemon.ti.boards import AOP, ODS, board_of_platform
from thetamle.daemon.ti.control.board import UNKNOWN, Board, RefusalError
from thetamle.daemon.ti.control.card import Card, Code
from thetamle.daemon.ti.control.script import Line, Script
from thetamle.daemon.ti.control.steps import CancelledError, ControlError
from thetamle.daemon.transport.addresses import is_local

_log = logging.getLogger(__name__)

_RESET_S, _STOP_TIMEOUT_S = 1.0, 3.0


class Radar:
    """A board and its card. Creating it opens the ports but sends nothing. Raises ControlError."""

    def __init__(self, serial: str, card: str, script: Script, board_name: str | None) -> None:
        self.script, self._board_name = script, board_name
        self._may_run, self._platform, self._silicon = False, "", ""
        self.is_mock = is_local(card)
        with ExitStack() as opened:
            self.board = opened.enter_context(closing(Board(serial, self.is_mock)))
            self.card = opened.enter_context(closing(Card(card)))
            self._opened = opened.pop_all()

    def prepare(self, cancel: Event) -> None:
        """Do everything but start, since a started card soon times out if the board is silent."""
        script, version = self.script, self.card.find(cancel)
        self.card.reset(cancel)
        self._may_run = False
        if cancel.wait(_RESET_S):
            raise CancelledError
        self.card.set_up(script.profile.layout, script.delay_us, cancel)
        rates = version, script.bits_per_s / 1e6, script.delay_us
        _log.info("the card (firmware %s) is set for %.0f Mbit/s, %d µs between packets", *rates)

        self.board.reopen()
        self.board.find_prompt(cancel)
        self.board.send("sensorStop", cancel)
        self._platform, self._silicon = self._ask_version(cancel)
        for limit in script.beyond_limits(self._platform):
            step = f"checking {script.profile.path} against the {self._platform}"
            raise ControlError(step, "the board cannot run it", f"It {limit}")
        self.board.send("flushCfg", cancel)
        for line in script.lines:
            self._send(line, cancel)
        platform = self._platform or "platform unknown"
        _log.info("the board (%s) accepted the profile's %d lines", platform, len(script.lines))

    @property
    def doubt(self) -> str | None:
        """Warn if array.board seems wrong, since the data may not reveal the wrong angles."""
        by_firmware, by_silicon = map(board_of_platform, (self._platform, self._silicon))
        named = self._board_name or ""
        calls_itself = " on ".join(filter(None, (self._platform, self._silicon)))
        if by_firmware == AOP and not by_silicon:  # the ODS's firmware calls itself an AOP too
            if not self._silicon or "ES 01" in self._silicon:  # then the silicon may be either
                return None
            by_firmware = ODS
        if (reported := by_silicon or by_firmware) and not named.startswith(reported):
            return f"it calls itself {calls_itself}, so set array.board = {reported!r}"
        if "aop" in named and self._platform and not reported:
            return f"it calls itself {calls_itself}, with no AOP, and array.board = {named!r}"
        return None

    def start(self, cancel: Event) -> None:
        self._may_run = True
        self.card.order(Code.START, cancel=cancel)
        self.board.send("sensorStart", cancel)

    def stop(self) -> None:
        """Stop the board and the card. This never raises, since it cleans up after failures."""
        if not self._may_run:
            return
        self._may_run = False
        try:
            try:
                self.board.send("sensorStop", patience_s=_STOP_TIMEOUT_S)
            except ControlError as error:
                _log.warning("the board did not stop, so the card will reset it: %s", error)
                self.card.order(Code.RESET_RADAR)
            self.card.order(Code.STOP)
        except ControlError as error:
            _log.warning("the radar may still be running: %s", error)
        else:
            _log.info("stopped the board and the card")

    def close(self) -> None:
        self.stop()
        self._opened.close()

    def _send(self, line: Line, cancel: Event) -> None:
        try:
            self.board.send(line.text, cancel, line.origin or "added to the profile")
        except RefusalError as error:
            if line.origin or UNKNOWN not in error.reply:
                raise
            _log.warning("the firmware does not know `%s`, so it must stream by default", line.text)

    def _ask_version(self, cancel: Event) -> tuple[str, str]:
        """The platform that the firmware was built for, and the silicon that it runs on."""
        try:
            facts = dict(re.findall(r"(.+?) *: *(.*)", self.board.send("version", cancel)))
        except RefusalError:
            return "", ""
        return facts.get("Platform", ""), facts.get("Device Info", "")
