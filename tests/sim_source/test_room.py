import csv
import dataclasses

import numpy as np
import pytest

from support.processes import thetamle
from thetamle.sim_source.room import LAP_S, Radar, Room

WAVELENGTH_M, PERIOD_S, LOOP_S = 0.004, 0.1, 2e-4
TRANSMITTERS = np.array([[0, 0, 0], [1, 0, 0.5], [2, 0, 0]])
RECEIVERS = np.outer(np.arange(4) / 2, [1, 0, 0])
RADAR = Radar(
    loops=4,
    code=np.eye(3),
    delays_in_loops=np.arange(3) / 3,
    samples=16,
    positions_wavelengths=(TRANSMITTERS[:, None] + RECEIVERS).reshape(-1, 3),
    signs=np.ones(12),
    wavelength_m=WAVELENGTH_M,
    range_span_m=12.0,
    velocity_span_mps=WAVELENGTH_M / 2 / LOOP_S,
    period_s=PERIOD_S,
)


def torsos(frames):
    """Places and velocities in x and y, each (frames, people, 2)."""
    scene = Room(dataclasses.replace(RADAR, loops=1), 0)
    truths = [[t for t in scene.frame(seq)[1] if "torso" in t.name] for seq in range(frames)]
    assert all([each.person for each in frame] == [1, 2] for frame in truths)
    rows = np.array([[(t.x_m, t.y_m, t.vx_mps, t.vy_mps) for t in frame] for frame in truths])
    return rows[..., :2], rows[..., 2:]


def test_people_stop_and_cross_and_their_velocities_are_those_of_their_paths():
    places, velocities = torsos(round(LAP_S / PERIOD_S) + 20)
    slopes = np.gradient(places, PERIOD_S, axis=0)
    assert np.abs(slopes - velocities)[1:-1].max() < 0.03
    speeds = np.linalg.norm(velocities, axis=2)
    assert speeds.max() < 1.4
    assert speeds[47:86, 0].max() < 0.01 < speeds[55:86, 1].min()
    assert speeds[146:190, 1].max() < 0.01
    apart = places[:, 0] - places[:, 1]
    assert 0.4 < np.linalg.norm(apart, axis=1).min() < 0.5
    assert apart[105, 0] < -1
    assert apart[125, 0] > 1


def test_echo_is_the_sum_over_four_paths_between_each_pair_of_antennas():
    place, velocity = np.array([0.9, 4.0, 0.2]), np.array([0.7, -0.9, 0.0])
    room = Room(RADAR, 0, is_calibrated=True)
    echo = room._moving_echoes(place[None], velocity[None], np.ones(1))  # noqa: SLF001

    def ways(antenna, time_s):
        """Length and amplitude, straight and by the point of the wall that makes it shortest."""
        start, end = antenna * WAVELENGTH_M, place + velocity * time_s
        share = (2.5 - start[0]) / (5 - start[0] - end[0])
        bounce = np.array([2.5, *(start + share * (end - start))[1:]])
        for via, reflection in (end, 1), (bounce, -0.4):
            first_m = np.linalg.norm(via - start)
            length_m = first_m + np.linalg.norm(end - via)
            yield length_m, reflection * np.sqrt(via[1] / first_m) / length_m

    expected = np.zeros_like(echo)
    for loop, slot, receiver in np.ndindex(4, 3, 4):
        time_s = (loop + slot / 3) * LOOP_S
        for out_m, out in ways(TRANSMITTERS[slot], time_s):
            for back_m, back in ways(RECEIVERS[receiver], time_s):
                per_m = 1 / WAVELENGTH_M + (np.arange(16) - 8) / 2 / RADAR.range_span_m
                tone = np.exp(2j * np.pi * (out_m + back_m) * per_m)
                expected[loop, :, 4 * slot + receiver] += 150 * out * back * tone
    # The simulator's waves are plane, which is right to about a degree at this range.
    assert np.abs(echo - expected).max() < 0.04 * np.abs(expected).max()


@pytest.mark.slow
def test_captures_truth_keeps_its_columns_and_numbers_the_people(tmp_path):
    thetamle("simulate", "--capture=a.bin", "--frames=2", cwd=tmp_path, check=True)
    with (tmp_path / "a.truth.csv").open() as file:
        rows = list(csv.DictReader(file))
    released = "seq name range_m velocity_mps azimuth_deg elevation_deg x_m y_m z_m"
    assert " ".join(rows[0]) == f"{released} vx_mps vy_mps vz_mps person"
    assert "".join(row["person"] for row in rows) == "0111222" * 2
    for row in rows:
        along = sum(float(row[f"{axis}_m"]) * float(row[f"v{axis}_mps"]) for axis in "xyz")
        assert along / float(row["range_m"]) == pytest.approx(float(row["velocity_mps"]), abs=0.003)
