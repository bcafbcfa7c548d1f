import numpy as np
import pytest

from support import oracle, radars
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.reflector import Echo, Reflector, strongest_echo
from thetamle.core.frontend.scales import Scales, signed_bin
from thetamle.core.frontend.slow_time import SlowTimeCode
from thetamle.core.frontend.transforms import Doppler, Fmcw, Pulsed, linear_chirp, spectra
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.sector import FULL_CIRCLE
from thetamle.core.messages import Frame
from thetamle.daemon.diagnostics.channels import inspect_channels


def cells_of(samples, **settings):
    return FrontEnd(**settings).process(Frame(0, samples)).snapshots


def test_fmcw_gives_the_mmwave_cube(recordings):
    raw = np.load(recordings / "mmwave-adc.npy").transpose(0, 2, 1)
    cube = np.load(recordings / "mmwave-cube.npy")
    found = cells_of(
        raw - raw.mean(axis=0), transform=Fmcw(Doppler(), code=SlowTimeCode.in_turn(2))
    )
    assert np.abs(found - cube).max() < 1e-6 * np.abs(cube).max()


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(
    "shape", [(8, 16, 2), (64, 128, 12), (2048, 8, 1), (16, 32, 3), (24, 100, 4), (4, 8, 0)]
)
def test_spectra_are_numpys_at_any_shape(shape, axis, dtype):
    cube = oracle.gaussian(np.random.default_rng(0), shape).astype(dtype)
    window = np.hamming(shape[axis]).reshape(-1, *[1] * (2 - axis))
    expected, given = np.fft.fft(cube * window, axis=axis), cube.copy()
    found = spectra("hamming", cube, axis)
    assert (found.dtype, np.array_equal(cube, given)) == (dtype, True)
    assert np.linalg.norm(found - expected) <= 3e-7 * np.linalg.norm(expected)
    assert np.array_equal(spectra("hamming", cube, axis, overwrite=True), found)


@pytest.mark.parametrize("count", [40, 41, 9])
def test_matched_filter_is_a_correlation_over_whole_overlaps(count):
    rng = np.random.default_rng(0)
    samples, waveform = oracle.gaussian(rng, (1, count, 2)), oracle.gaussian(rng, (9,))
    found = cells_of(samples, transform=Pulsed(Doppler(), waveform))
    assert found[0, :, 1] == pytest.approx(np.correlate(samples[0, :, 1], waveform, "valid"))


def test_chirp_sweeps_its_bandwidth_either_way():
    for bandwidth_hz in 4e5, -4e5:
        chirp = linear_chirp(bandwidth_hz, 1e-3, 1e6)
        frequencies_hz = np.angle(chirp[1:] / chirp[:-1]) / (2 * np.pi) * 1e6
        assert frequencies_hz[[0, -1]] == pytest.approx(
            [-bandwidth_hz / 2, bandwidth_hz / 2], rel=0.01
        )


def test_static_returns_are_removed_and_the_input_is_left_alone():
    samples = radars.pulsed(velocities=(0, 61))
    before, waveform = samples.copy(), linear_chirp(1e6, 32e-6, 1e6)
    kept, removed = (
        np.abs(cells_of(samples, transform=Pulsed(Doppler(remove_static=each), waveform)))
        for each in (False, True)
    )
    assert removed[0, 60].max() < 0.05 * kept[0, 60].min()
    assert removed[12, 150] == pytest.approx(kept[12, 150], rel=0.01)
    assert np.array_equal(samples, before)


def test_removing_static_returns_leaves_no_ghost_of_a_mover():
    mover = np.exp(2j * np.pi * 7.5 * np.arange(64) / 64)[:, None, None] * np.ones((1, 2))
    spectrum = np.abs(cells_of(mover + 1000, transform=Fmcw(Doppler(remove_static=True))))[:, 0, 0]
    assert spectrum[[0, 1, -1]].max() < 2e-3 * spectrum.max()


def test_channels_are_picked_conjugated_and_scaled_in_secondary_data_too():
    cuts, secondary = oracle.cells(1, 3, channels=4, secondary=5)
    front_end = FrontEnd(conjugate=True, channels=(3, 0), gains=np.array([2, 1j]))
    frame = front_end.process(Frame(7, cuts, secondary, first_cell=9))
    for found, given in (frame.snapshots, cuts), (frame.secondary, secondary):
        assert np.array_equal(found, given[..., [3, 0]].conj() * [2, 1j])
    assert (frame.seq, frame.first_cell) == (7, 9)


@pytest.mark.parametrize(
    ("settings", "frame", "message"),
    [
        ({"channels": (0, 8)}, {}, "must be from 0 to 7, for the input's 8 channels"),
        ({"gains": np.ones(3)}, {}, "gains for 3 channels, and the array has 8"),
        (
            {"raw_shape": (2, 64, 8), "transform": Fmcw(Doppler())},
            {},
            r"frames of \[2, 64, 8\], and this one is \[64, 8\]",
        ),
        (
            {"transform": Fmcw(Doppler(), code=SlowTimeCode.in_turn(3))},
            {},
            "must divide the input's 8 channels",
        ),
        ({"transform": Fmcw(Doppler(remove_static=True))}, {}, "more than one pulse"),
        ({"transform": Fmcw(Doppler())}, {"first_cell": 1}, "takes whole frames"),
        ({"transform": Pulsed(Doppler(), np.ones(65))}, {}, "the pulse has 65 samples"),
    ],
)
def test_frame_that_does_not_fit_says_why(settings, frame, message):
    with pytest.raises(ValueError, match=message):
        FrontEnd(**settings).process(Frame(0, oracle.frame(), **frame))


@pytest.mark.parametrize("bins", [1, 4, 5])
def test_velocities_are_in_fft_order(bins):
    velocities = [
        Scales(velocity_step_mps=2).velocity_mps(signed_bin(each, bins)) for each in range(bins)
    ]
    assert velocities == pytest.approx(2 * bins * np.fft.fftfreq(bins))


def test_each_kind_of_channel_fault_is_named():
    samples = (100 * oracle.gaussian(np.random.default_rng(2), (20_000, 7))).round()
    samples[:, 1], samples[:, 3], samples[::4, 5] = 37, samples[:, 0] * 2j, np.nan
    samples[:, 4] = samples[:, 4].real.clip(-150, 150) + 1j * samples[:, 4].imag.clip(-150, 150)
    samples[:, 6] = (samples[:, 6] / 10).round()
    health = inspect_channels(samples)
    assert [each.fault for each in health] == [
        "a duplicate of channel 3",
        "dead",
        None,
        "a duplicate of channel 0",
        "clipped in 3.4% of samples",
        "NaN or infinite in 25% of samples",
        None,
    ]
    assert (health[0].power_db, health[6].power_db) == pytest.approx((40, 20), abs=0.1)


def test_real_recordings_have_no_channel_fault(recordings):
    mmwave = np.load(recordings / "mmwave-adc.npy").transpose(0, 2, 1).reshape(-1, 8)
    for samples in mmwave, np.load(recordings / "mountaintop-cube.npy").reshape(-1, 14):
        assert [each.fault for each in inspect_channels(samples)] == [None] * samples.shape[1]


def test_unfit_echoes_are_refused():
    with pytest.raises(ValueError, match="in cell 6, is 10 dB over the median"):
        strongest_echo(np.array([[1, 1, 1e9, 1, 1, 1, 10, 1]]), range(4, 8))
    with pytest.raises(ValueError, match="element 2 of the array hardly sees"):
        reflector_of({(0, 20): [1, 1, 0, 1, 1, 1, 1, 1]}).gains(0)


def wave(phase):
    return np.exp(1j * phase * np.arange(8))


def reflector_of(*frames, at=(0, 20)):
    """Each frame is its echoes' patterns by place, over noise 40 dB down."""
    cubes = np.random.default_rng(0).normal(0, 0.007, (len(frames), 4, 64, 16)).view(complex)
    for cube, echoes in zip(cubes, frames, strict=True):
        for place, pattern in echoes.items():
            cube[place] += pattern
    reflector = Reflector(
        (np.abs(cubes) ** 2).sum(axis=(0, 3)), Echo(*at, 40), manifold_of(FULL_CIRCLE, Aperture(8))
    )
    for cube in cubes:
        reflector.add(cube)
    return reflector


@pytest.mark.parametrize(
    ("frames", "at", "doubt"),
    [
        ([{(3, 20): wave(0)}], (3, 20), "it moves, in Doppler bin -1"),
        ([{(0, 20): wave(0)}, {(0, 20): wave(np.pi)}], (0, 20), "only 50% of it keeps one pattern"),
        ([{(0, 20): wave(0), (0, 22): 2 * wave(0)}], (0, 20), "stronger echo, in cell 22"),
        ([{(0, 20): wave(0), (0, 22): wave(np.pi) / 2}], (0, 20), "only 80% of the power within"),
        ([{(0, 20): wave(0) + 0.8 * wave(2), (1, 40): wave(1)}], (0, 20), "fit from 100% to"),
    ],
)
def test_each_doubt_about_a_reflector_is_named(frames, at, doubt):
    (found,) = reflector_of(*frames, at=at).doubts(np.zeros(4))
    assert doubt in found


def test_lone_reflector_is_trusted_whatever_the_channels_errors():
    errors = np.exp(1j * np.arange(8) ** 2)
    scene = {(0, 20): wave(1), (0, 21): wave(1) / 2, (0, 40): wave(-1), (2, 9): wave(2)}
    reflector = reflector_of({place: errors * each for place, each in scene.items()})
    true = np.array([1.0, 0, 0, 0])
    assert (list(reflector.doubts(true)), reflector.other_wave(true)) == ([], None)
    assert reflector.gains(true) * errors == pytest.approx(np.ones(8), abs=0.04)
    assert reflector_of(scene).other_wave(0 * true) == pytest.approx(true, abs=0.02)


def test_real_samples_keep_half_the_spectrum_without_their_offset():
    adc = radars.as_frame(radars.fmcw(real=True)).real
    signed, unsigned = (
        FrontEnd(transform=Fmcw(Doppler())).process(Frame(0, each.astype(complex))).snapshots
        for each in (adc, adc + 2048)
    )
    assert signed.shape == (32, 64, 8)
    assert unsigned == pytest.approx(signed, abs=1e-6)
