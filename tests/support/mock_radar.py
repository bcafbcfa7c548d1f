"""The mock board and card, in a thread of the test."""

import threading
from contextlib import contextmanager

import numpy as np

from support.processes import free_endpoint
from thetamle.daemon.cli.room import BoardInRoom, radar_of
from thetamle.daemon.ti.mock.radar import MockRadar


def room(board="xwr1843"):
    return lambda profile: BoardInRoom(profile, board, seed=0).samples


def one_target(right_m, ahead_m, up_m, receding_mps, board="xwr1843"):
    """A scene of noise and a point that has a speed, and yet stays where it is."""
    place, rng = np.array([right_m, ahead_m, up_m]), np.random.default_rng(0)
    range_m = np.linalg.norm(place)

    def scene(profile):
        radar = radar_of(profile, board)
        loop, sample, channel = np.indices(profile.layout.shape)
        chirp = loop + channel // profile.layout.receivers / profile.layout.slots
        turns = sample * (range_m + receding_mps * radar.doppler_coupling_s) / radar.range_span_m
        turns += chirp * receding_mps / radar.velocity_span_mps
        turns -= radar.positions_wavelengths @ place / range_m
        echo = 8 * radar.signs * np.exp(2j * np.pi * turns)
        return lambda seq: echo + rng.normal(0, 10, (*echo.shape, 2)).view(complex)[..., 0]

    return scene


@contextmanager
def mock_radar(scene=None, board="xwr1843", fault=None, card="udp://127.0.0.1:0", sends_to=None):
    """Its `settings` are those with which a command starts it, but for the profile."""
    stop, sends_to = threading.Event(), sends_to or free_endpoint("udp")
    with MockRadar(card, board, scene or room(board), fault) as mock:
        mock.send_to(sends_to)
        mock.settings = [
            "input.kind=dca1000",
            f"input.endpoint={sends_to}",
            f"control.serial={mock.serial}",
            f"control.card={mock.card}",
            f"array.board={board}",
        ]
        serving = threading.Thread(target=mock.serve, args=[stop])
        serving.start()
        try:
            yield mock
        finally:
            stop.set()
            serving.join()
