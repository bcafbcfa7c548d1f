"""The simulated room, as a TI board sees it with a given profile."""

import math

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.checks import require
from thetamle.core.frontend.scales import LIGHT_MPS
from thetamle.daemon.ti.boards import BOARDS, board_name
from thetamle.daemon.ti.profile import Profile
from thetamle.sim_source.room import Radar, Room, Truth

USUAL_BOARD = "xwr1843"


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
    in_turn = not profile.paired and set(profile.channels) <= set(board.channels)
    rule = f"needs a profile in which the transmitters of the {name} take turns"
    require(in_turn, "the simulated room", None, rule)
    return Radar(
        loops=layout.loops,
        slots=layout.slots,
        samples=layout.samples,
        positions_wavelengths=board.positions_wavelengths(profile.channels, profile.carrier_hz),
        signs=board.flips(profile.channels),
        wavelength_m=LIGHT_MPS / profile.carrier_hz,
        range_span_m=scales.range_span_m or math.inf,
        velocity_span_mps=scales.velocity_span_mps or math.inf,
        period_s=profile.period_s,
        is_complex=layout.is_complex,
    )
