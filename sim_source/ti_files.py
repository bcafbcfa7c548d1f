"""The files that a simulated TI radar leaves: its profile, its samples, and its calibration."""

import io
import json
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.io

from thetamle.core.arrays import Array, Complexes
from thetamle.sim_source.ti_radars import Chirp, Reflector, TiRadar

CASCADE_CHIPS = "master", "slave1", "slave2", "slave3"

_CALIBRATION_M, _PADDING = 5.0, 5


def sdk_profile(radar: TiRadar) -> str:
    """The .cfg file of a radar with one chip."""
    chirps = [chirp for each in radar.subframes for chirp in each.chirps]
    is_advanced = len(radar.subframes) > 1
    lines = [
        f"dfeDataOutputMode {3 if is_advanced else 1}",
        f"channelCfg 15 {2 ** len(radar.transmitters_m) - 1} 0",
        f"adcCfg 2 {int(not radar.is_real)}",
        f"adcbufCfg -1 {int(radar.is_real)} 0 1 1",
        "lvdsStreamCfg -1 0 1 0",
    ]
    for number, (start, idle, adc_start, end, slope, samples, rate) in enumerate(radar.ramps):
        ramp = f"{start} {idle} {adc_start} {end} 0 0 {slope} 1 {samples} {rate}"
        lines.append(f"profileCfg {number} {ramp} 0 0 30")
    for n, (ramp_number, phases_deg) in enumerate(chirps):
        lines.append(f"chirpCfg {n} {n} {ramp_number} 0 0 0 0 {sum(2**tx for tx in phases_deg)}")
    if all(phase in (0, 180) for each in chirps for phase in each.phases_deg.values()):
        for n, (_, phases_deg) in enumerate(chirps):
            if bits := sum(3 * 4**tx for tx, phase in phases_deg.items() if phase):
                lines.append(f"bpmCfgAdvanced {n} {n} {bits}")
    else:
        lines.append("ddmPhaseShiftAntOrder 0 2 3 1")
    if not is_advanced:
        (frame,) = radar.subframes
        lines.append(f"frameCfg 0 {len(chirps) - 1} {frame.loops} 0 {frame.period_ms} 1 0")
        return "\n".join([*lines, ""])
    lines.append(f"advFrameCfg {len(radar.subframes)} 0 0 1 0")
    first = 0
    for number, (loop, loops, ms) in enumerate(radar.subframes):
        lines.append(f"subFrameCfg {number} 0 {first} {len(loop)} {loops} {ms} 0 1 1 {ms}")
        first += len(loop)
    return "\n".join([*lines, ""])


def card_bytes(radar: TiRadar, chirps: Sequence[Complexes]) -> bytes:
    """A frame as a DCA1000 takes it from two lanes: two samples' I, and then their Q."""
    samples = np.concatenate([each.ravel() for each in chirps])
    pairs = samples.reshape(-1, 2)
    return _words(samples.real if radar.is_real else np.hstack([pairs.real, pairs.imag]))


def cascade_bytes(chirps: Sequence[Complexes]) -> list[bytes]:
    """A frame for each chip's file, in the order of chirp, sample, receiver, and I or Q."""
    by_chip = np.split(np.swapaxes(chirps, 1, 2), len(CASCADE_CHIPS), axis=2)
    return [_words(np.stack([each.real, each.imag], axis=-1)) for each in by_chip]


def cascade_index(radar: TiRadar, numbers: Sequence[int], frame_bytes: int) -> bytes:
    """The index of a chip's file that holds the frames with these numbers."""
    header = struct.pack("<4IQ", 0, 0, 0, len(numbers), len(numbers) * frame_bytes)
    times_us = (round(1e6 * (1 + number * radar.period_s)) for number in numbers)
    entries = (
        struct.pack("<28xIQQ", frame_bytes, time_us, place * frame_bytes)
        for place, time_us in enumerate(times_us)
    )
    return header + b"".join(entries)


def cascade_profile(radar: TiRadar) -> str:
    """The .mmwave.json of the four chips."""
    devices = [
        {"mmWaveDeviceId": chip, "rfConfig": _chip_settings(radar, chip)}
        for chip in range(len(CASCADE_CHIPS))
    ]
    return json.dumps({"mmWaveDevices": devices}, indent=1)


def cascade_calibration(radar: TiRadar) -> bytes:
    """The MAT file that TI's scripts would make from a reflector straight ahead."""
    reflector, ramp = Reflector(_CALIBRATION_M, 0, 0, 0, 1000), radar.ramps[0]
    chirps = [Chirp(0, {tx: 0}) for tx in range(len(radar.transmitters_m))]
    samples = np.array([radar.beat_signal(each, 0, reflector) for each in chirps])
    spectra = np.fft.fft(samples * np.hanning(ramp.samples), _PADDING * ramp.samples)
    bins = np.abs(spectra).argmax(axis=2)
    peaks = np.take_along_axis(spectra, bins[..., None], axis=2)[..., 0]
    scales = {"Slope_MHzperus": ramp.slope_mhz_per_us, "Sampling_Rate_sps": 1e3 * ramp.rate_ksps}
    result, file = {"RangeMat": bins + 1.0, "PeakValMat": peaks}, io.BytesIO()
    scipy.io.savemat(file, {"calibResult": result, "params": scales}, do_compression=True)
    return file.getvalue()


def _chip_settings(radar: TiRadar, chip: int) -> dict[str, Any]:
    (ramp,), ((chirps, loops, period_ms),) = radar.ramps, radar.subframes
    profile = {
        "profileId": 0,
        "startFreqConst_GHz": ramp.start_ghz,
        "idleTimeConst_usec": ramp.idle_us,
        "adcStartTimeConst_usec": ramp.adc_start_us,
        "rampEndTime_usec": ramp.end_us,
        "freqSlopeConst_MHz_usec": ramp.slope_mhz_per_us,
        "numAdcSamples": ramp.samples,
        "digOutSampleRate": ramp.rate_ksps,
    }
    plain = {"profileId": 0, "startFreqVar_MHz": 0, "freqSlopeVar_KHz_usec": 0}
    plain |= {"idleTimeVar_usec": 0, "adcStartTimeVar_usec": 0}
    masks = (sum(2**tx for tx in each.phases_deg) >> 3 * chip & 7 for each in chirps)
    frame = {"chirpStartIdx": 0, "chirpEndIdx": len(chirps) - 1, "numLoops": loops}
    return {
        "waveformType": "legacyFrameChirp",
        "rlChanCfg_t": {"rxChannelEn": "0xF", "txChannelEn": "0x7", "cascading": 2 if chip else 1},
        "rlAdcOutCfg_t": {"fmt": {"b2AdcBits": 2, "b2AdcOutFmt": 1}},
        "rlProfiles": [{"rlProfileCfg_t": profile}],
        "rlChirps": [
            {"rlChirpCfg_t": {"chirpStartIdx": n, "chirpEndIdx": n, "txEnable": hex(mask)} | plain}
            for n, mask in enumerate(masks)
        ],
        "rlFrameCfg_t": frame | {"numFrames": 0, "framePeriodicity_msec": period_ms},
    }


def _words(codes: Array) -> bytes:
    return np.rint(codes).clip(-(2**15), 2**15 - 1).astype("<i2").tobytes()
