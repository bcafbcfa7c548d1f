"""The command line of a TI board's firmware, on its serial port."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event

from thetamle.daemon.ti.control.steps import ControlError, polls

BAUD = 115_200
UNKNOWN = "is not recognized"

_PROMPT = re.compile(r"\S*:/>")
_POLL_S, _KNOCK_POLLS = 0.05, 10
_PROMPT_PATIENCE_S, _LINE_PATIENCE_S = 5.0, 10.0
_QUOTED_CHARACTERS = 300

_NO_PROMPT = (
    "control.serial must be the command port, which is the lower of the board's two, and the "
    "board must be in functional mode, with the SDK's demo firmware"
)
_IN_USE = (
    "Close the program that has it, such as a terminal, TI's visualizer or another thetamle. "
    "After power-up, ModemManager may hold it for 30 s"
)
_CURES_BY_WORDS = {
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
    def __init__(self, step: str, words: str) -> None:
        cure = next((cure for mark, cure in _CURES_BY_WORDS.items() if mark in words), _REFUSED)
        super().__init__(step, f"the board said {_quoted(words)}", cure)
        self.words = words


class Board:
    """Raises ControlError."""

    def __init__(self, port: str) -> None:
        import serial  # it needs termios, or Windows

        self._name = port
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
            raise ControlError(step, *_why_not_open(error)) from None

    def find_prompt(self, cancel: Event) -> None:
        step, heard = f"looking for the board's prompt on {self._name}", ""
        with self._talking(step):
            for turn, _ in enumerate(polls(_PROMPT_PATIENCE_S, cancel)):
                if turn % _KNOCK_POLLS == 0 and not self._port.in_waiting:
                    self._port.write(b"\n")
                if _PROMPT.search(heard := heard[-_QUOTED_CHARACTERS:] + self._read()):
                    return
        raise ControlError(step, _silence(_PROMPT_PATIENCE_S, heard), _NO_PROMPT)

    def send(
        self,
        line: str,
        cancel: Event | None = None,
        origin: str = "",
        patience_s: float = _LINE_PATIENCE_S,
    ) -> str:
        """Returns the board's words. It does not listen while it works, so this waits for it."""
        step, heard = f"sending `{line}`{f' ({origin})' if origin else ''} to the board", ""
        with self._talking(step):
            self._port.read(self._port.in_waiting)
            self._port.write(f"{line}\n".encode())  # CR LF would be two lines
            for _ in polls(patience_s, cancel):
                heard += self._read()
                # A prompt before the echo is left over from looking for one.
                words, *prompted = _PROMPT.split(heard.partition(line)[2], maxsplit=1)
                if prompted or re.search(r"Exception.*\n", words):
                    return _accepted(step, line, words)
        raise ControlError(step, _silence(patience_s, heard.replace(line, "", 1)), _HANGS)

    def close(self) -> None:
        self._port.close()

    def _read(self) -> str:
        return self._port.read(self._port.in_waiting or 1).decode("ascii", errors="replace")

    @contextmanager
    def _talking(self, step: str) -> Iterator[None]:
        try:
            yield
        except ControlError:
            raise
        except OSError as error:
            cure = "The board was unplugged, or another program is reading its port"
            raise ControlError(step, f"the port failed ({error})", cure) from None


def _accepted(step: str, line: str, words: str) -> str:
    """`Done` also follows a line that was ignored, which only a needless stop may be."""
    words = "\n".join(each.strip() for each in words.splitlines() if each.strip())
    ignored = "Ignored" in words and line != "sensorStop"
    failed = re.search(f"^Error|Exception|{UNKNOWN}", words, re.MULTILINE)
    # Some firmware starts without a word, and the samples will tell.
    if ignored or failed or not ("Done" in words or line == "sensorStart"):
        raise RefusalError(step, words)
    return words


def _why_not_open(error: OSError | ValueError) -> tuple[str, str]:
    from serial.tools import list_ports

    code = getattr(error, "errno", None)
    if code in (errno.EBUSY, errno.EAGAIN) or "Access is denied" in str(error):
        return "it is in use", _IN_USE
    if code == errno.EACCES:
        return os.strerror(code), "Join the group that owns it, which is usually dialout"
    ports = ", ".join(sorted(each.device for each in list_ports.comports())) or "none"
    cure = f"Is the board plugged in and powered? This machine's serial ports: {ports}"
    return "there is no such port" if code == errno.ENOENT else str(error), cure


def _silence(patience_s: float, heard: str) -> str:
    said = f", after {_quoted(heard.strip())}" if heard.strip() else ""
    return f"no {'prompt' if said else 'reply'} in {patience_s:g} s{said}"


def _quoted(words: str) -> str:
    return repr(" / ".join(filter(None, words.splitlines()))[:_QUOTED_CHARACTERS])
