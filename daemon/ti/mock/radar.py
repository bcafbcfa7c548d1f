"""The mock as a whole: one thread that serves both ports, and makes a frame in each period."""

import logging
import os
import re
import select
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from threading import Event
from typing import Self

from thetamle.core.arrays import Complexes
from thetamle.daemon import posix
from thetamle.daemon.ti.adc_layout import encode_subframes
from thetamle.daemon.ti.boards import AOP
from thetamle.daemon.ti.mock.card import MockCard
from thetamle.daemon.ti.mock.firmware import (
    BANNER,
    PROMPT,
    STALL_FRAMES,
    Firmware,
    MockFault,
    State,
)
from thetamle.daemon.ti.profile import Profile

_log = logging.getLogger(__name__)

Scene = Callable[[Profile], Callable[[int], Complexes]]
"""A scene takes a subframe's profile, and returns a function from frame number to ADC codes."""

_POLL_S = 0.05
_SPREAD_S = 0.04  # a frame's packets are spread out, so that a small UDP buffer loses none
_NEW_LINE = "\n\r"


class MockRadar:
    """`serial` is its pseudo-terminal, and `card` its control port. `fault` may be changed."""

    def __init__(self, card: str, board: str, scene: Scene, fault: MockFault | None = None) -> None:
        self.fault, self._scene, self._version = fault, scene, _version_of(board)
        self.firmware, self._typed = Firmware(*self._version), ""
        self._samples_of: list[Callable[[int], Complexes]] = []  # for each subframe
        self._seq = self._first_seq = 0  # the scene goes on from one run to the next
        self._due_s = 0.0
        with ExitStack() as opened:
            self._card = opened.enter_context(closing(MockCard(card, self._reset)))
            self._terminal, self.serial = opened.enter_context(posix.pseudo_terminal())
            self._opened = opened.pop_all()
        self.card = self._card.endpoint

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def send_to(self, endpoint: str) -> None:
        """Set the samples' destination, which a real card keeps in its EEPROM."""
        self._card.send_to(endpoint)

    def serve(self, stop: Event) -> None:
        control = self._card.control.fileno()
        while not stop.is_set():
            wait_s = min(self._due_s - time.monotonic(), _POLL_S) if self._is_chirping else _POLL_S
            ready = select.select([control, self._terminal], [], [], max(wait_s, 0))[0]
            if control in ready:
                self._card.serve_request(self.fault is MockFault.SILENT_CARD)
            if self._terminal in ready:
                self._listen(os.read(self._terminal, 4096).decode("latin-1"))
            if self._is_chirping and time.monotonic() >= self._due_s:
                self._send_frame()
            self._card.notice_silence()

    @property
    def _is_chirping(self) -> bool:
        frames = STALL_FRAMES if self.fault is MockFault.STALL else self.firmware.frames
        has_ended = 0 < frames <= self._seq - self._first_seq
        return self.firmware.state is State.RUNNING and not (has_ended or self.firmware.has_crashed)

    def _listen(self, characters: str) -> None:
        for character in characters:
            if self.fault is MockFault.SILENT_BOARD or self.firmware.has_crashed:
                return
            self._write("\r\n" if character == "\r" else character)
            if character in "\r\n":
                self._answer(self._typed)
                self._typed = ""
            else:
                self._typed += character

    def _answer(self, line: str) -> None:
        was_running = self.firmware.state is State.RUNNING
        words = self.firmware.answer(line, self.fault)
        if line:
            _log.info("mock board: %s → %s", line, " / ".join(words))
        if self.firmware.state is State.RUNNING and not was_running:
            self._samples_of = list(map(self._scene, self.firmware.subframes))
            self._first_seq, self._due_s = self._seq, time.monotonic()
        self._say(*words)

    def _send_frame(self) -> None:
        profile, *_ = subframes = self.firmware.subframes
        if self.firmware.is_streaming and self.fault is not MockFault.NO_DATA:
            samples = [samples_of(self._seq) for samples_of in self._samples_of]
            raw = encode_subframes([each.layout for each in subframes], samples)
            self._card.capture(profile.layout, raw, min(profile.period_s / 2, _SPREAD_S))
        if last_words := self.firmware.finish_frame(profile):
            self._say(*last_words)
        self._seq += 1
        self._due_s = max(self._due_s + profile.period_s, time.monotonic())

    def _reset(self) -> None:
        self.firmware, self._typed = Firmware(*self._version), ""
        if self.fault is not MockFault.SILENT_BOARD:
            self._say(*BANNER)

    def _say(self, *lines: str) -> None:
        prompt = "" if self.firmware.has_crashed else PROMPT
        self._write("".join(line + _NEW_LINE for line in lines) + prompt)

    def _write(self, text: str) -> None:
        with suppress(BlockingIOError):  # like a UART, it does not wait for a reader
            os.write(self._terminal, text.encode("latin-1", errors="replace"))


def _version_of(board: str) -> tuple[str, str]:
    """The firmware's names for its platform and the silicon. An ODS has an AOP's platform."""
    family = re.sub(r"xwr(l?\d\d).*", r"WR\1xx", board)
    platform = f"x{family}_AOP" if re.search("aop|ods", board) else f"x{family}"
    package = " AOP" if board == AOP else ""
    return platform, f"I{family} non-secure{package} ES {'01' if 'es1' in board else '02'}.00"
