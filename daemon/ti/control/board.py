"""The command line of a TI board's firmware, on its serial port."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event

from thetamle.daemon.ti.control.steps import MOCK_CURE, ControlError, polls

BAUD = 115_200
UNKNOWN = "is not recognized"

_PROMPT = re.compile(r"\S*:/>")
_POLL_S, _POLLS_PER_NEWLINE = 0.05, 10
_PROMPT_TIMEOUT_S, _LINE_TIMEOUT_S = 5.0, 10.0
_QUOTED_CHARACTERS = 300

_NO_PROMPT = (
    "control.serial must be the command port, which is the lower of the board's two, and the "
    "board must be in functional mode, with the SDK's demo firmware"
)
_IN_USE = (
    "Close the program that has it, such as a terminal, TI's visualizer or another thetamle. "
    "After power-up, ModemManager may hold it for 30 s"
)
_CURES_BY_REPLY = {
    "Ignored": (
        "It was not applied, since the radar is still running: switch the board off and on. A "
        "profile with too little time between frames can make it miss sensorStop"
    ),
    UNKNOWN: "The profile is for other firmware: remove the line, or flash the firmware it is for",
    "Full configuration": (
        "The firmware needs a line that the profile lacks, such as calibData from SDK 3.5 on: "
        "start from a profile of the firmware's own SDK"
    ),
    "Exception": "The firmware has crashed: switch the board off and on",
}
_REFUSED = "Compare the line with the user guide of the firmware's SDK, since arguments differ"
_HANGS = (
    "A profile that the chip cannot run makes the firmware hang: check its timing, and switch the "
    "board off and on"
)


class RefusalError(ControlError):
    def __init__(self, step: str, reply: str) -> None:
        cure = next((cure for mark, cure in _CURES_BY_REPLY.items() if mark in reply), _REFUSED)
        super().__init__(step, f"the board said {_quoted(reply)}", cure)
        self.reply = reply


class Board:
    """The board's command port. Its methods raise ControlError."""

    def __init__(self, port: str, is_mock: bool = False) -> None:
        import serial  # imported late, since it needs termios or Windows

        self._name, self._is_mock = port, is_mock
        self._port = serial.Serial(baudrate=BAUD, timeout=_POLL_S, write_timeout=1, exclusive=True)
        self._port.port = port
        self.reopen()

    def reopen(self) -> None:
        """A board that was unplugged comes back as a new device under the same name."""
        self._port.close()
        try:
            self._port.open()
        except (OSError, ValueError) as error:
            step = f"opening the serial port {self._name}"
            raise ControlError(step, *_why_not_open(error, self._is_mock)) from None

    def find_prompt(self, cancel: Event) -> None:
        step, received = f"looking for the board's prompt on {self._name}", ""
        with self._port_errors(step):
            for poll, _ in enumerate(polls(_PROMPT_TIMEOUT_S, cancel)):
                if poll % _POLLS_PER_NEWLINE == 0 and not self._port.in_waiting:
                    self._port.write(b"\n")
                received = received[-_QUOTED_CHARACTERS:] + self._read()
                if _PROMPT.search(received):
                    return
        raise ControlError(step, _timeout_text(_PROMPT_TIMEOUT_S, received), _NO_PROMPT)

    def send(
        self,
        line: str,
        cancel: Event | None = None,
        origin: str = "",
        patience_s: float = _LINE_TIMEOUT_S,
    ) -> str:
        """Send a line and wait for the reply, since the board ignores input while it is busy."""
        step, received = f"sending `{line}`{f' ({origin})' if origin else ''} to the board", ""
        with self._port_errors(step):
            self._port.read(self._port.in_waiting)
            self._port.write(f"{line}\n".encode())  # the board would take CR LF for two lines
            for _ in polls(patience_s, cancel):
                received += self._read()
                # Skip to the echo, since any prompt before it is left over from `find_prompt`.
                reply, *prompted = _PROMPT.split(received.partition(line)[2], maxsplit=1)
                if prompted or re.search(r"Exception.*\n", reply):
                    return _accepted(step, line, reply)
        raise ControlError(step, _timeout_text(patience_s, received.replace(line, "", 1)), _HANGS)

    def last_words(self) -> str:
        """A clause with what the board has said unasked, such as a failed assertion, or ""."""
        with suppress(OSError):
            if self._port.is_open and self._port.in_waiting and (said := self._read().strip()):
                return f", and the board said {_quoted(said[-_QUOTED_CHARACTERS:])}"
        return ""

    def close(self) -> None:
        self._port.close()

    def _read(self) -> str:
        return self._port.read(self._port.in_waiting or 1).decode("ascii", errors="replace")

    @contextmanager
    def _port_errors(self, step: str) -> Iterator[None]:
        try:
            yield
        except ControlError:
            raise
        except OSError as error:
            cure = "The board was unplugged, or another program is reading its port"
            raise ControlError(step, f"the port failed ({error})", cure) from None


def _accepted(step: str, line: str, reply: str) -> str:
    """Check the reply. `Done` follows even an ignored line, and only sensorStop may be ignored."""
    reply = "\n".join(each.strip() for each in reply.splitlines() if each.strip())
    ignored = "Ignored" in reply and line != "sensorStop"
    failed = re.search(f"^Error|Exception|{UNKNOWN}", reply, re.MULTILINE)
    # Some firmware does not acknowledge sensorStart. The samples will show whether it started.
    if ignored or failed or not ("Done" in reply or line == "sensorStart"):
        raise RefusalError(step, reply)
    return reply


def _why_not_open(error: OSError | ValueError, is_mock: bool) -> tuple[str, str]:
    from serial.tools import list_ports

    code = getattr(error, "errno", None)
    if code in (errno.EBUSY, errno.EAGAIN) or "Access is denied" in str(error):
        return "it is in use", _IN_USE
    if code == errno.EACCES:
        return os.strerror(code), "Join the group that owns it, which is usually dialout"
    ports = ", ".join(sorted(each.device for each in list_ports.comports())) or "none"
    cure = f"Is the board plugged in and powered? This machine's serial ports: {ports}"
    outcome = "there is no such port" if code == errno.ENOENT else str(error)
    return outcome, MOCK_CURE if is_mock else cure


def _timeout_text(patience_s: float, received: str) -> str:
    said = f", after {_quoted(received.strip())}" if received.strip() else ""
    return f"no {'prompt' if said else 'reply'} in {patience_s:g} s{said}"


def _quoted(reply: str) -> str:
    return repr(" / ".join(filter(None, reply.splitlines()))[:_QUOTED_CHARACTERS])
