"""The ways in which the mock misbehaves on request."""

from enum import StrEnum

STALL_FRAMES = 20


class MockFault(StrEnum):
    SILENT_CARD = "silent-card"
    SILENT_BOARD = "silent-board"
    REFUSED_LINE = "refused-line"
    IGNORED_LINE = "ignored-line"
    NO_DATA = "no-data"
    STALL = "stall"  # the board stops after STALL_FRAMES frames of each run
