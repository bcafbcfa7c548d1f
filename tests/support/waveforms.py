"""Captures by the simulator's TI radars, and a comparison of targets with their reflectors."""

import numpy as np

import thetamle
from thetamle.sim_source import ti_files
from thetamle.sim_source.ti_radars import Reflector

QUADRANTS = (1, 1), (1, -1), (-1, 1), (-1, -1)


def in_quadrants(rng, speeds_mps, codes=3.0, farthest_m=20):
    """Four reflectors, each at a range of its own."""
    ranges_m = rng.permutation(farthest_m * (np.arange(4) + 0.7 + 0.2 * rng.random(4)) / 4)
    return [
        Reflector(range_m, speed, right * rng.uniform(5, 55), up * rng.uniform(3, 25), codes)
        for range_m, speed, (right, up) in zip(ranges_m, speeds_mps, QUADRANTS, strict=True)
    ]


def write(folder, radar, scenes, seed=0, numbers=None):
    """The capture's path. `numbers` are a cascade's frame numbers, for each chip."""
    rng = np.random.default_rng(seed)
    frames = [radar.frame(each, rng) for each in scenes]
    if radar.board != "mmwcas":
        (folder / "a.cfg").write_text(ti_files.sdk_profile(radar))
        (folder / "a.bin").write_bytes(b"".join(ti_files.card_bytes(radar, f) for f in frames))
        return folder / "a.bin"
    (folder / "a.mmwave.json").write_text(ti_files.cascade_profile(radar))
    (folder / "a.mat").write_bytes(ti_files.cascade_calibration(radar))
    by_chip = zip(*map(ti_files.cascade_bytes, frames), strict=True)
    numbers = numbers or [range(len(frames))] * 4
    for chip, parts, kept in zip(ti_files.CASCADE_CHIPS, by_chip, numbers, strict=True):
        (folder / f"{chip}_0000_data.bin").write_bytes(b"".join(parts[each] for each in kept))
        index = ti_files.cascade_index(radar, kept, len(parts[0]))
        (folder / f"{chip}_0000_idx.bin").write_bytes(index)
    return folder


def scans(folder, radar, scenes, **tables):
    """With the settings of `thetamle init`, but with still echoes left in unless told otherwise."""
    capture, is_cascade = write(folder, radar, scenes), radar.board == "mmwcas"
    front_end = {"remove_static": False} | ({"calibration": folder / "a.mat"} if is_cascade else {})
    tables["frontend"] = front_end | tables.get("frontend", {})
    profile = folder / ("a.mmwave.json" if is_cascade else "a.cfg")
    return list(thetamle.Radar.from_profile(profile, radar.board, tables).read(capture))


def unmatched(targets, reflectors, step_mps, azimuth_deg=2.0):
    """The reflectors that have no target within 2° and a bin, and the number of other targets."""
    missed, is_other = [], np.ones(len(targets), bool)
    for each in reflectors:
        matches = is_other & (np.abs(targets["range_m"] - each.range_m) < 0.3)
        matches &= np.abs(targets["velocity_mps"] - each.velocity_mps) < step_mps
        matches &= np.abs(targets["azimuth_deg"] - each.azimuth_deg) < azimuth_deg
        matches &= np.abs(targets["elevation_deg"] - each.elevation_deg) < 2
        if matches.any():
            is_other[matches.argmax()] = False
        else:
            missed.append(each)
    return missed, np.count_nonzero(is_other)


def assert_finds(found, scenes, step_mps, others=2, azimuth_deg=2.0):
    pairs = zip(found, scenes, strict=True)
    results = [unmatched(scan.targets, each, step_mps, azimuth_deg) for scan, each in pairs]
    assert not any(missed for missed, _ in results), results
    assert sum(count for _, count in results) <= others, results
