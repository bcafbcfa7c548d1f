"""Recognises data from a TI radar that hold more than ADC words, or something else."""

import re

from thetamle.daemon.ti.dca1000 import HEADER_BYTES, is_from_a_card
from thetamle.daemon.ti.packets import PAYLOAD_BYTES

START_BYTES = 2**16  # enough to hold the mark of any framing

SERIAL_MAGIC = bytes([2, 1, 4, 3, 6, 5, 8, 7])
SERIAL = (
    "holds what the demo firmware sends to its serial port, which is point clouds in TLV packets "
    "and not samples: capture the samples with a DCA1000"
)
# The identifiers of the demo's two sessions, as in memory and as two lanes interleave their words.
_HSI_IDS = "dc0ada0cdc0ada0c", "dc0adc0ada0cda0c", "c90ccc09c90ccc09", "c90cc90ccc09cc09"
# An idle lane reads −1. Its words come in pairs, or in fours once the card's program reorders them.
_IDLE_LANES = re.compile(rb"(?s)(?:(?!\xff{4}).{4}\xff{4}){64}|(?:(?!\xff{8}).{8}\xff{8}){32}")


def other_framing(data: bytes, lanes: int | None) -> tuple[str, str] | None:
    """What is wrong with data that should be ADC words alone, and its cure."""
    start, size = data[:START_BYTES], HEADER_BYTES + PAYLOAD_BYTES
    if any(bytes.fromhex(each) in start for each in _HSI_IDS):
        cure = "capture with `lvdsStreamCfg -1 0 1 0`, which turns the headers off"
        return "each chirp starts with an HSI header", cure
    if is_from_a_card(start[:size]) and is_from_a_card(start[size : 2 * size]):
        cure = f"remove the first {HEADER_BYTES} of every {size} bytes, or capture to a pcap file"
        return f"each packet still has the card's {HEADER_BYTES}-byte header", cure
    if lanes == 2 and _IDLE_LANES.search(start):
        cure = "set the card to two lanes (lvdsMode 2), or remove those words"
        return "half of the words are -1, as when two LVDS lanes were captured as four", cure
    return None
