"""What is sent to the board for a profile, and whether the card's link can carry the result."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from thetamle.daemon.parsing.text import ConfigError, read_lines
from thetamle.daemon.ti.control.limits import beyond_limits
from thetamle.daemon.ti.dialects import form_of
from thetamle.daemon.ti.profile import Profile, every_subframe

STREAMING = "lvdsStreamCfg -1 0 1 0"  # every subframe's samples, with no header and no points
LINK_BITS_PER_S = {25: 325e6, 10: 545e6, 5: 706e6}  # by the delay between packets, in µs
FLUSH_S = 2.0  # after this much silence, the card considers the capture complete
MAX_LINE_BYTES = 255

_HEADROOM = 2
_COMMENT = re.compile(r"%.*|^\s*(#|//).*")
_SENT_SEPARATELY = "sensorStop", "flushCfg", "sensorStart"
_ENDLESS = "to run until stopped"
_QUIET = "to turn off serial output, which crashes the firmware if it outlasts a frame"
_ZEROED = {  # which words are sent as 0, and why
    "frameCfg": (slice(4, 5), _ENDLESS),
    "advFrameCfg": (slice(3, 4), _ENDLESS),
    "guiMonitor": (slice(-6, None), _QUIET),  # the switches follow a subframe's number, if any
    "measureRangeBiasAndRxChanPhase": (slice(1, 2), _QUIET),
}


class Line(NamedTuple):
    text: str
    origin: str | None  # the file and line, or None if the line was added


@dataclass(frozen=True)
class Script:
    lines: tuple[Line, ...]  # these are sent between flushCfg and sensorStart
    changes: tuple[str, ...]  # how the lines differ from the file, for the user
    subframes: tuple[Profile, ...]  # as the board will run them
    subframe: int = 0  # the one that is read

    @property
    def profile(self) -> Profile:
        return self.subframes[self.subframe]

    def beyond_limits(self, chip: str) -> Iterator[str]:
        return (limit for each in self.subframes for limit in beyond_limits(each, chip))

    @property
    def bits_per_s(self) -> float:
        return 8 * self.profile.layout.frame_bytes / self.profile.period_s

    @property
    def delay_us(self) -> int:
        """The longest packet delay that leaves headroom, since slow packets are easier to take."""
        wanted = _HEADROOM * self.bits_per_s
        fast_enough = [delay for delay, most in LINK_BITS_PER_S.items() if most >= wanted]
        return max(fast_enough, default=min(LINK_BITS_PER_S))


def read_script(
    path: Path,
    lanes: int | None = None,
    iq_order: str | None = None,
    board: str | None = None,
    subframe: int = 0,
) -> Script:
    """Raises ConfigError for a profile that cannot be started, or that the card cannot stream."""
    texts, lines, changes = read_lines(path), [], []
    if form_of(path, texts) not in ("cfg", None):
        raise ConfigError(
            f"{path} is mmWave Studio's, and [control] can send only an SDK's .cfg file: give one "
            "of those, or start the radar from Studio and leave [control] out"
        )
    for number, text in enumerate(texts, 1):
        origin, words = f"{path}, line {number}", _COMMENT.sub("", text).split()
        if not words or words[0] in _SENT_SEPARATELY:
            continue
        written = sent = " ".join(words)
        if words[0].lower() == "lvdsstreamcfg" and written != STREAMING:
            sent, purpose = STREAMING, "to turn streaming on"
        elif words[0] in _ZEROED:
            places, purpose = _ZEROED[words[0]]
            words[places] = [re.sub(r"^\d+$", "0", word) for word in words[places]]
            sent = " ".join(words)
        if sent != written:
            changes.append(f"`{sent}` is sent for `{written}` ({origin}), {purpose}")
            texts[number - 1] = sent
        if not (sent.isascii() and sent.isprintable() and len(sent) <= MAX_LINE_BYTES):
            rule = f"must be up to {MAX_LINE_BYTES} printable ASCII characters for the board"
            raise ConfigError(f"{origin}: {rule}, but has {len(sent)}: {sent!r:.80}")
        lines.append(Line(sent, origin))
    if all(line.text != STREAMING for line in lines):
        lines.append(Line(STREAMING, None))
        changes.append(f"`{STREAMING}` is added to {path}, to turn streaming on")
    subframes = tuple(every_subframe(path, texts, lanes, iq_order))
    script = Script(tuple(lines), tuple(changes), subframes, subframe)
    _require_streamable(script)
    for limit in script.beyond_limits(board or script.profile.platform):
        raise ConfigError(f"{path} {limit}")
    return script


def _require_streamable(script: Script) -> None:
    profile, most = script.profile, max(LINK_BITS_PER_S.values())
    profile.require_decodable()
    if script.bits_per_s > most:
        least_ms = 1e3 * profile.period_s * script.bits_per_s / most
        raise ConfigError(
            f"{profile.path} makes {script.bits_per_s / 1e6:.0f} Mbit/s, and the card's link "
            f"carries {most / 1e6:.0f}: make the frame period over {least_ms:.1f} ms, or take "
            "fewer loops or samples"
        )
    if profile.period_s >= FLUSH_S:
        raise ConfigError(
            f"{profile.path} has a frame every {profile.period_s:g} s, and the card takes "
            f"{FLUSH_S:g} s of silence for the end of a capture: shorten the frame period"
        )
