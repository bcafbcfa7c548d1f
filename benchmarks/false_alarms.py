"""The measured false-alarm rate over the set one, in simulated clutter."""

from common import SECTOR, frame_of
from thetamle.core import Detector
from thetamle.sim_source.scene import Clutter, Interferer

PFA, FRAMES, CELLS = 1e-3, 100, 10_000
ONE, TWO = (Interferer(19, 40),), (Interferer(15, 40), Interferer(24, 40))
CASES = {
    "the paper's: N = 8, K = 32, ρ = 0.4": {},
    "ρ = 0": {"clutter": Clutter(rho=0)},
    "ρ = 0.999": {"clutter": Clutter(rho=0.999)},
    "spiky texture, ν = 1": {"clutter": Clutter(nu=1)},
    "K = 16": {"secondary": 16},
    "K = 9": {"secondary": 9},
    "N = 4, K = 16": {"channels": 4, "secondary": 16},
    "a ridge in the sector, ρ = 0.99": {"clutter": Clutter(rho=0.99, ridge_deg=19)},
    "one 40 dB interferer in it, no texture": {"interferers": ONE, "clutter": Clutter("none")},
    "two of them": {"interferers": TWO, "clutter": Clutter("none")},
    "one, over χ² texture": {"interferers": ONE},
    "the same, outside the sector": {"interferers": (Interferer(-20, 40),)},
}

if __name__ == "__main__":
    detector = Detector(SECTOR, PFA, threads=0)
    for name, case in CASES.items():
        frames = (frame_of(seq, cells=CELLS, **{"secondary": 32, **case}) for seq in range(FRAMES))
        alarms = sum(
            detector.test(each.snapshots, each.secondary).detected.sum() for each in frames
        )
        print(f"{name:40}{alarms / (PFA * FRAMES * CELLS):5.2f}x", flush=True)
