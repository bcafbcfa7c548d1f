"""A setup loads every kernel that its frames need, and not those of other setups."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import json, logging, sys
import numpy as np
from support import scenes, shortcut
from thetamle.core.messages import Frame
from thetamle.core.warm_up import compile_kernels
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline

def loaded():
    modules = (each for name, each in [*sys.modules.items()] if ".core.kernels." in name)
    names = (each for module in modules for each in vars(module).values())
    kernels = {each for each in names if hasattr(each, "py_func")}
    return sorted(each.__name__ for each in kernels for _ in each.signatures)

logging.disable()
channels, is_double, settings = json.loads(sys.argv[1])
config = load_config(None, [*shortcut.BOARD, "frontend.frame_period_s=0.1", *settings])
compile_kernels(config.kernel_needs._replace(complex128=is_double))
before, rng = loaded(), np.random.default_rng(0)
for background in "noise", "jammer", "spiky", "drifting":
    pipeline = Pipeline(config, Ledger())
    cube = scenes.with_echoes(scenes.background(background, rng, (16, 128, channels)), rng)
    if config.front_end.transform:
        cube = np.fft.ifft(cube, axis=0)
    for seq in range(6):
        frame = cube + scenes.background("noise", rng, cube.shape) / 9
        pipeline.process("", Frame(seq, frame.astype("c16" if is_double else "c8")))
print(json.dumps([before, loaded()]))
"""
JOINT, PULSES = "detector.method=joint", "frontend.kind=doppler"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "is_double", "settings", "unused"),
    [
        (8, False, ["detector.audit_cpu_share=0"], {"certify", "survey", "climb", "look"}),
        (8, True, ["detector.engine=sdp"], {"survey", "divide_by_levels", "transform_columns"}),
        (8, False, [JOINT, PULSES], {"survey", "rule_out", "look"}),
        (8, True, ["tracks.enabled=true"], {"survey"}),
        (12, False, ["array.board=xwr6843-ods", PULSES], {"climb"}),
        (12, False, ["array.board=xwr6843-ods", JOINT, "tracks.enabled=true"], {"at_frequency"}),
        (4, False, [JOINT, PULSES, "detector.space_time=true"], {"survey"}),
        (8, False, [JOINT, "frontend.kind=fmcw", "frontend.tx_slots=2"], {"look"}),
        (1, False, [PULSES], {"survey"}),
        (48, False, [JOINT], {"survey"}),
    ],
)
def test_no_frame_waits_for_a_kernel(channels, is_double, settings, unused):
    command = [sys.executable, "-c", SCRIPT, json.dumps([channels, is_double, settings])]
    before, after = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
    assert after == before
    assert "estimate_whiteners" in before
    assert not unused & set(before)
