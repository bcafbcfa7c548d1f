import numpy as np
import pytest

from support import oracle
from thetamle.core import Detector, Sector, Skip, Stream, Window

PAPER, CENTRE = Sector(np.pi / 3, np.pi / 6), Sector(np.pi / 3, 0)
MATRIX = oracle.covariance(rho=0.9, ridge=0.7, interferers=[(1.2, 30)])


def nmf(cut, matrix):
    p, inverse = oracle.steer(CENTRE.theta, len(cut)), np.linalg.inv(matrix)
    z = cut.conj() @ inverse
    return abs(z @ p) ** 2 / ((z @ cut) * (p.conj() @ inverse @ p)).real


@pytest.mark.parametrize("engine", ["direct", "sdp"])
def test_each_baseline_is_its_textbook_formula(engine):
    cuts, secondary = oracle.cells(0, 6, interferers=[(-1, 30)])
    tyler = [np.linalg.inv(w.conj().T @ w) for w in oracle.whiteners(secondary)]
    sample = [window.T @ window.conj() for window in secondary]
    for estimator, matrices in ("tyler", tyler), ("sample", sample), (MATRIX, [MATRIX] * 6):
        detector = Detector(CENTRE, engine=engine, threshold=1e-9, estimator=estimator)
        expected = list(map(nmf, cuts, matrices))
        assert detector.test(cuts, secondary).statistic == pytest.approx(expected, abs=1e-6)


def test_known_covariance_needs_no_secondary_data_and_holds_its_rate():
    cuts = oracle.compound(np.random.default_rng(1), (100_000,), MATRIX)
    for sector in CENTRE, PAPER:
        assert (
            0.85e-2 < Detector(sector, 1e-2, estimator=MATRIX).test(cuts).detected.mean() < 1.2e-2
        )
    detector = Detector(CENTRE, 1e-2, estimator=1e-200 * MATRIX)
    assert detector.test(cuts[0]).threshold == pytest.approx(1 - 1e-2 ** (1 / 7), abs=1e-5)
    streamed = Stream(detector, Window()).feed(cuts[:99]).statistic
    assert np.array_equal(streamed, detector.test(cuts[:99]).statistic)


@pytest.mark.slow
def test_sample_covariance_holds_its_rate_in_gaussian_clutter_only():
    rng = np.random.default_rng(2)
    gaussian = oracle.gaussian(rng, (40_000, 8))
    spiky = gaussian * np.sqrt(rng.chisquare(1, (len(gaussian), 1)))
    detector = Detector(PAPER, 1e-2, estimator="sample")
    assert 0.85e-2 < detector.scan(gaussian, Window(16)).detected.mean() < 1.15e-2
    assert detector.scan(spiky, Window(16)).detected.mean() > 3e-2


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_sample_covariance_says_why_a_cell_is_untestable(scale):
    cuts, secondary = (scale * array for array in oracle.cells(3, 6))
    secondary[0, 8:], secondary[1, 8:, 2], secondary[2, 8:, 0] = 0, np.nan, np.inf
    secondary[3, :, 2], secondary[4, :, 1] = 0, secondary[4, :, 4]
    result = Detector(PAPER, estimator="sample").test(cuts, secondary)
    assert list(result.skipped) == [Skip.BAD_SECONDARY] * 3 + [Skip.SINGULAR] * 2 + [0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Detector(PAPER, estimator="scm"),
            "estimator = 'scm': must be 'tyler' or 'sample'",
        ),
        (lambda: Detector(PAPER, estimator=np.ones((3, 8))), r"must be \(N, N\)"),
        (lambda: Detector(PAPER, estimator=np.ones((8, 8))), "positive definite"),
        (lambda: Detector(PAPER, estimator=-np.eye(8)), "positive definite"),
        (lambda: Detector(PAPER, estimator=np.full((8, 8), np.nan)), "positive definite"),
        (lambda: Detector(PAPER, estimator=np.diag([1, 1e-13])), "at most 120 dB"),
        (lambda: Detector(PAPER, estimator=np.tril(MATRIX)), "Hermitian"),
        (lambda: Detector(PAPER, threshold="learned", estimator=MATRIX), "nothing to learn"),
        (lambda: Detector(PAPER, estimator=MATRIX).test(np.ones(4)), "the data have 4 channels"),
        (lambda: Detector(PAPER).test(np.ones(4)), "secondary: must be given"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
