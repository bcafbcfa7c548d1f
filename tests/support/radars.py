"""Raw samples from path lengths, and each vendor's bytes. It shares no code with the product."""

import struct

import numpy as np
import pytest

LIGHT = 299_792_458.0
RANGES_M = {"fmcw": (2.0, 4.1), "pulsed": (9_000.0, 22_500.0)}
VELOCITIES_MPS = {"fmcw": (1.9, -1.3), "pulsed": (30.0, -61.0)}
ANGLES_DEG = (20.0, -35.0)

CFG = """% Created for a test
sensorStop
dfeDataOutputMode 1
channelCfg 15 5 0
adcCfg 2 1
adcbufCfg -1 0 1 1 1
profileCfg 0 77 30 7 62 0 0 60 1 128 2500 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 4
frameCfg 0 1 32 0 100 1 0
lvdsStreamCfg -1 0 1 0
sensorStart
"""
PULSED = [
    "frontend.kind=pulsed",
    "frontend.sample_rate_hz=1e6",
    "frontend.bandwidth_hz=1e6",
    "frontend.pulse_s=32e-6",
    "frontend.carrier_hz=2.4e9",
    "frontend.pri_s=256e-6",
    "frontend.range_window=hamming",
]
LOOKING = ["sector.centre_deg=0", "sector.half_width_deg=60", "window.secondary=48"]
LOOKING += ["window.guard=4", "detector.pfa=1e-9"]


def _noise(seed, shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def _place(range_m, angle_deg):
    """A point in the plane as x + jy. The array looks along y, and positive angles lean to +x."""
    return 1j * range_m * np.exp(-1j * np.radians(angle_deg))


def fmcw(seed=0, transmitters=(1, 3), loops=32, real=False, velocities=VELOCITIES_MPS["fmcw"]):
    """ADC codes for CFG, (loops, chirps in a loop, RX, samples), with two targets.

    As on TI's boards, RX1 is at the +x end, and the mixer's output grows in phase with the delay.
    """
    half_m = LIGHT / (77e9 + 60e12 * (7e-6 + 64 / 2.5e6)) / 2
    tx_x = -half_m * np.array([{1: 0, 2: 2, 3: 4}[each] for each in transmitters])[:, None, None]
    raised = np.array([each == 2 for each in transmitters])[:, None, None]
    rx_x = -half_m * np.arange(4)[:, None]
    ramp_s = 7e-6 + np.arange(128) / 2.5e6
    chirps = np.arange(loops * len(transmitters)).reshape(loops, -1, 1, 1)
    signal = 0
    for range_m, velocity, angle in zip(RANGES_M["fmcw"], velocities, ANGLES_DEG, strict=True):
        place = _place(range_m + velocity * chirps * 92e-6, angle)
        delay_s = (abs(place - tx_x) + abs(place - rx_x) + raised * half_m * 0.6) / LIGHT
        signal = signal + 10 * np.exp(
            2j * np.pi * delay_s * (77e9 + 60e12 * (ramp_s - delay_s / 2))
        )
    samples = (signal + 10 * _noise(seed, signal.shape)).round()
    return (samples + signal).real.round() if real else samples


def as_frame(adc):
    """(loops, samples, virtual channels), the order of the wire format."""
    return adc.reshape(len(adc), -1, adc.shape[-1]).transpose(0, 2, 1).astype(np.complex64)


def pulsed(seed=0, angles=ANGLES_DEG, velocities=VELOCITIES_MPS["pulsed"]):
    """(16 pulses, 256 samples, 8 channels) for PULSED, with two targets. Channel 7 is at +x."""
    pulse, sample, channel = np.ogrid[:16, :256, :8]
    element_x, signal = channel * LIGHT / 2.4e9 / 2, 0
    for range_m, velocity, angle in zip(RANGES_M["pulsed"], velocities, angles, strict=False):
        place = _place(range_m + velocity * pulse * 256e-6, angle)
        delay_s = (abs(place) + abs(place - element_x)) / LIGHT
        into_s = sample / 1e6 - delay_s - 15.5e-6
        chirp = np.exp(1j * np.pi * 1e6 / 32e-6 * into_s**2) * (abs(into_s) < 16e-6)
        signal = signal + 3 * chirp * np.exp(-2j * np.pi * 2.4e9 * delay_s)
    return (signal + _noise(seed, signal.shape)).astype(np.complex64)


def assert_finds_both(targets, kind):
    """targets: maps or structs. The two with the highest statistics are where they were put."""
    maps = [
        t if isinstance(t, dict) else {k: getattr(t, k) for k in t.__struct_fields__}
        for t in targets
    ]
    best = sorted(sorted(maps, key=lambda t: -t["statistic"])[:2], key=lambda t: t["range_m"])
    metres, speed = (0.025, 0.1) if kind == "fmcw" else (40, 3)
    assert [t["angle_deg"] for t in best] == pytest.approx(ANGLES_DEG, abs=1)
    assert [t["range_m"] for t in best] == pytest.approx(RANGES_M[kind], abs=metres)
    assert [t["velocity_mps"] for t in best] == pytest.approx(VELOCITIES_MPS[kind], abs=speed)


def lvds(adc, lanes=2, q_first=True, bits=16):
    """The words of (loops, chirps, RX, samples), written out one group at a time."""
    parts = [adc.real] if np.isrealobj(adc) else [adc.real, adc.imag][:: -1 if q_first else 1]
    if lanes == 2:
        pairs = [part.reshape(-1, 2) for part in parts]
        words = np.hstack(pairs)
    else:
        padded = [np.pad(p, [(0, 0), (0, 0), (0, 4 - adc.shape[2]), (0, 0)]) for p in parts]
        words = np.hstack([part.swapaxes(2, 3).reshape(-1, 4) for part in padded])
    return (words.astype(int) % 2**bits).astype("<u2").tobytes()


def packets(raw):
    """(byte count, payload) of each packet of a capture."""
    return [(at, raw[at : at + 1456]) for at in range(0, len(raw), 1456)]


def datagram(count, payload):
    return struct.pack("<I", (count // 1456 + 1) % 2**32) + count.to_bytes(6, "little") + payload


def with_headers(some_packets):
    """A .bin file that has kept its packet headers."""
    return b"".join(
        struct.pack("<II", count // 1456 + 1, len(payload)) + count.to_bytes(6, "little") + payload
        for count, payload in some_packets
    )
