"""Wrong samples are named with their cure, and clean ones are left in peace."""

import json

import numpy as np
import pytest

from support import radars
from support.processes import overriding, thetamle, wait_for
from support.wire import Peer
from thetamle.core.detection.passes import Passes
from thetamle.core.frontend import bursts
from thetamle.core.messages import Frame
from thetamle.core.processor import Processor
from thetamle.core.windows.history import MemoryBudget
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.diagnostics.samples import SampleWatch
from thetamle.daemon.monitoring.losses import Ledger

NOISE_POWER = 100
FMCW = "frontend.kind=fmcw", "frontend.tx_slots=2"
LOOKING = *FMCW, "detector.method=joint", "detector.pfa=1e-7", *radars.LOOKING[:2]


def scene(seed=0, shape=(32, 128, 8), count=5, strongest_db=40):
    """Still echoes and movers in the nearer half of the range, over noise of 10 codes."""
    rng = np.random.default_rng(seed)
    chirp, sample, channel = np.ogrid[: shape[0], : shape[1], : shape[2]]
    total = rng.normal(0, 7, (*shape, 2)) @ [1, 1j]
    for n in range(count):
        turns = rng.uniform(0.03, 0.45 if n else 0.08) * sample + rng.uniform(-0.4, 0.4) * channel
        turns = turns + (n % 2) * rng.uniform(-0.4, 0.4) * chirp + rng.random()
        total += 10 ** (1 + (strongest_db - 6 * n) / 20) * np.exp(2j * np.pi * turns)
    return total.round().astype(np.complex64)


def by_parts(change, samples):
    return change(samples.view(np.float32)).astype(np.float32).view(np.complex64)


def as_if_in_turn(samples):
    """A two-lane card's I I Q Q, taken for I Q I Q."""
    pairs = samples.swapaxes(1, 2).reshape(32, 8, -1, 2)
    words = np.concatenate([pairs.real, pairs.imag], axis=-1).reshape(32, 8, -1)
    return np.ascontiguousarray(words).view(np.complex64).swapaxes(1, 2).copy()


def with_bursts(samples, seed=0, codes=20_000):
    rng, hit = np.random.default_rng(seed), samples.copy()
    for chirp in range(0, len(hit), 3):
        start, sweep = rng.integers(120), np.arange(-4, 4)[:, None] ** 2 / 9 + rng.random()
        hit[chirp, start : start + 8, :4] += (
            codes * np.exp(2j * np.pi * (sweep + np.arange(4) / 5))
        ).round()
    return hit


FAULTS = {
    "clipped": (lambda s: by_parts(lambda p: p.clip(-1024, 1023), s), "lower the receiver's gain"),
    "unsigned": (lambda s: by_parts(lambda p: p % 2**16, s), "frontend.unsigned_bits = 16"),
    "iq_swapped": (lambda s: 1j * s.conj(), "frontend.conjugate = true"),
    "word_order": (as_if_in_turn, "sample, iq, sample"),
    "axis_order": (lambda s: s.swapaxes(1, 2).reshape(s.shape), "chirp, channel, sample"),
    "bursts": (with_bursts, "frontend.remove_bursts = true"),
}


def watched(samples, *settings):
    ledger, config = Ledger(), load_config(None, settings)
    processor = Processor(config.chain_settings(), Passes(1), MemoryBudget(0))
    transformed = processor.transform(Frame(0, samples))
    SampleWatch(config, ledger, "a").observe(transformed)
    return list(ledger.latest_incidents), transformed.repaired.snapshots


@pytest.mark.parametrize("reason", FAULTS)
def test_each_fault_is_taken_for_itself_alone(reason):
    for seed in range(8):
        assert watched(FAULTS[reason][0](scene(seed)), *FMCW)[0] == [reason]


@pytest.mark.parametrize("reason", FAULTS)
def test_detect_and_check_give_the_cure_once(tmp_path, reason):
    spoil, cure = FAULTS[reason]
    np.save(path := tmp_path / "a.npy", [spoil(scene())] * 3)
    assert thetamle("detect", path, *overriding(*LOOKING), check=True).stderr.count(cure) == 1
    checked = thetamle("check", path, *overriding(*LOOKING))
    assert (checked.returncode, checked.stdout.count(cure)) == (1, 1)


def test_daemon_counts_each_fault(start_daemon, cleanup):
    daemon = start_daemon(*LOOKING)
    peer = cleanup(Peer(daemon))
    for seq, (reason, (spoil, cure)) in enumerate(FAULTS.items()):
        peer.ask(spoil(scene()), seq=seq, topic=reason)
        assert daemon.metric("incidents_total", reason=reason) == 1
        wait_for(lambda cure=cure: cure in daemon.log)
    parts = scene().view(np.float32)
    assert daemon.metric("samples_clipped_total") == np.sum((parts <= -1024) | (parts >= 1023))
    assert daemon.metric("bursts_total", status="left") == 11


@pytest.mark.slow
def test_clean_scenes_raise_nothing():
    rng = np.random.default_rng(1)
    for seed in range(200):
        shape = rng.choice([1, 2, 16, 64]), rng.choice([32, 64, 100, 128]), rng.choice([2, 4, 12])
        samples = scene(seed, shape, rng.integers(0, 9), rng.uniform(-20, 60))
        samples = samples.real + np.complex64(0) if seed % 4 == 0 else samples
        assert watched(samples, FMCW[0])[0] == [], seed


@pytest.mark.parametrize(
    ("name", "places"), [("mmwave-adc.npy", (0, 2, 1)), ("reflectors-adc.npy", (0, 2, 3, 1))]
)
def test_real_samples_raise_nothing(recordings, name, places):
    stored = np.load(recordings / name).transpose(places)
    for frame in stored.reshape(-1, *stored.shape[-3:]):
        assert watched(frame.astype(np.complex64), FMCW[0])[0] == []


def test_real_frame_with_its_lengths_out_of_order(recordings):
    frame = np.load(recordings / "mmwave-adc.npy").astype(np.complex64)
    assert watched(frame.reshape(128, 128, 8), *FMCW)[0] == ["axis_order"]


def test_pulses_are_judged_once_compressed():
    for seed in range(4):
        pulses = radars.pulsed(seed, (20 * seed, -35))
        assert watched(pulses, *radars.PULSED)[0] == []
        wrong = pulses.transpose(2, 0, 1).reshape(pulses.shape)
        assert watched(wrong, *radars.PULSED)[0] == ["axis_order"]


def test_unsigned_codes_are_cured():
    said, mended = watched(FAULTS["unsigned"][0](scene()), *FMCW, "frontend.unsigned_bits=16")
    assert (said, np.array_equal(mended, scene())) == ([], True)


def test_bursts_are_filled_to_under_the_noise_and_nothing_else_is_touched():
    clean = scene()
    said, mended = watched(hit := with_bursts(clean), *FMCW, "frontend.remove_bursts=true")
    assert said == []
    assert np.mean(np.abs(mended - clean) ** 2) < NOISE_POWER
    spared = ~bursts.find_bursts(hit, 2).repeat(4, axis=-1)
    assert spared.mean() > 0.97
    assert np.array_equal(mended[spared], clean[spared])


def test_removing_bursts_brings_back_what_they_hid(tmp_path):
    np.save(path := tmp_path / "a.npy", with_bursts(radars.as_frame(radars.fmcw())))

    def targets(*more):
        done = thetamle("detect", path, *overriding(*LOOKING, *more), "--json", check=True)
        strong = [t for t in json.loads(done.stdout)["targets"] if t["power_db"] > 15]
        return sorted(round(each["angle_deg"]) for each in strong)

    assert targets() != targets("frontend.remove_bursts=true") == sorted(radars.ANGLES_DEG)
