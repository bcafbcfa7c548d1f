"""TI's .cfg files, and the words that the radar sends."""

import codecs
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import radars
from thetamle.core.messages import Frame
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.ti.adc_layout import Layout

THREE_TX = "chirpCfg 2 2 0 0 0 0 0 2\nframeCfg 0 2 32 0 100 1 0\n"
SECOND_TX_BETWEEN = (
    "chirpCfg 1 1 0 0 0 0 0 2\nchirpCfg 2 2 0 0 0 0 0 4\nframeCfg 0 2 32 0 100 1 0\n"
)
REVERSED_TX = "chirpCfg 0 0 0 0 0 0 0 4\nchirpCfg 1 1 0 0 0 0 0 1\n"
REAL = "adcCfg 2 0\nadcbufCfg -1 1 1 1 1\n"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("cfg") / "radar.cfg"

    def load(content, *overrides):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        card = ["input.kind=dca1000", "input.endpoint=udp://127.0.0.1:0"]
        return load_config(None, [f"frontend.mmwave_cfg={path}", *card, *overrides])

    return load


@pytest.mark.parametrize(
    ("q_first", "expected"), [(False, [1 + 3j, 2 + 4j]), (True, [3 + 1j, 4 + 2j])]
)
def test_two_lanes_carry_two_samples_in_four_words(q_first, expected):
    raw = np.array([1, 2, 3, 4], "<i2").tobytes()
    assert Layout(1, 1, 1, 2, q_first=q_first).decode(raw).ravel().tolist() == expected


@pytest.mark.parametrize(("lanes", "receivers"), [(2, 4), (2, 1), (4, 4), (4, 3)])
@pytest.mark.parametrize("bits", [12, 14, 16])
@pytest.mark.parametrize(("is_complex", "q_first"), [(True, False), (True, True), (False, True)])
def test_every_layout_decodes_and_encodes(lanes, receivers, bits, is_complex, q_first):
    limit = 2 ** (bits - 1)
    codes = np.random.default_rng(0).integers(-limit, limit, (3, 2, receivers, 6, 2))
    codes[0, 0, 0, :2] = [[-limit] * 2, [limit - 1] * 2]
    adc = codes @ [1, 1j] if is_complex else codes[..., 0]
    layout = Layout(3, 2, receivers, 6, lanes, bits, is_complex, q_first)
    raw = radars.lvds(adc, lanes, q_first, bits)
    assert layout.frame_bytes == len(raw)
    assert np.array_equal(layout.decode(raw), radars.as_frame(adc))
    assert layout.encode(radars.as_frame(adc)) == raw


@pytest.mark.parametrize(("value", "cause"), [(4e4, "range"), (np.nan, "range"), (0.3, "rounding")])
def test_samples_that_are_not_adc_codes_are_not_encoded(value, cause):
    with pytest.raises(ValueError, match=cause):
        Layout(1, 1, 2, 2).encode(np.full((1, 2, 2), value, complex))


def test_size_and_scales_are_those_worked_out_by_hand(load):
    config = load(
        radars.CFG + "profileCfg 0 77 100 6 60 0 0 30 1 256 5000 0 0 30\nframeCfg 0 1 64 0 50 1 0"
    )
    scales = config.front_end.scales.for_frame(config.card_layout().shape)
    assert (config.card_layout().frame_bytes, config.frontend.profile.period_s) == (524_288, 0.05)
    assert scales.range_step_m == pytest.approx(0.09765, abs=1e-5)  # at 621 steps, 29.982 MHz/µs
    assert scales.velocity_step_mps == pytest.approx(0.09390, abs=1e-5)


@pytest.mark.parametrize(
    ("more", "transmitters"),
    [("", (1, 3)), (REVERSED_TX, (3, 1)), (THREE_TX, (1, 3, 2)), (SECOND_TX_BETWEEN, (1, 2, 3))],
)
def test_movers_come_out_right_whatever_the_order_of_transmitters(load, more, transmitters):
    config = load(radars.CFG + more, *radars.LOOKING)
    frame = config.card_layout().decode(radars.lvds(radars.fmcw(transmitters=transmitters)))
    report = Pipeline(config, Ledger()).process("", Frame(0, frame)).report
    radars.assert_finds_both(report.targets, "fmcw")
    assert min(each.statistic for each in report.targets) > 0.95, "the TDM phase is corrected"


def test_real_samples_keep_the_lower_half_of_the_ranges(load):
    config = load(radars.CFG + REAL, *radars.LOOKING)
    frame = config.card_layout().decode(radars.lvds(radars.fmcw(real=True)))
    report = Pipeline(config, Ledger()).process("", Frame(0, frame)).report
    assert report.tested == 32 * 64
    found = [(each.range_m, each.angle_deg) for each in report.targets]
    assert pytest.approx((2.0, 20), rel=0.03) in found


def test_wrong_iq_order_mirrors_everything_and_either_setting_cures_it(load):
    raw = radars.lvds(radars.fmcw(), q_first=False)

    def targets(*cure):
        config = load(radars.CFG, *radars.LOOKING, *cure)
        frame = Frame(0, config.card_layout().decode(raw))
        return Pipeline(config, Ledger()).process("", frame).report.targets

    assert sorted(each.angle_deg for each in targets()) == pytest.approx([-20, 35], abs=1)
    for cure in "frontend.iq_order=iq", "frontend.conjugate=true":
        radars.assert_finds_both(targets(cure), "fmcw")


def test_window_too_small_for_the_row_is_refused_at_the_start(load):
    with pytest.raises(ValueError, match="must exceed the 8 channels"):
        load(radars.CFG, "window.secondary=8")


def test_two_transmitter_board_and_one_transmitter_have_their_rows(load):
    assert load(radars.CFG + "chirpCfg 1 1 0 0 0 0 0 2").front_end.channels == (*range(8),)
    assert load(radars.CFG + "frameCfg 1 1 32 0 100 1 0").front_end.channels == (0, 1, 2, 3)
    unknown = "% Platform:xWR68xx_AOP\n" + radars.CFG
    assert load(unknown, "frontend.channels=[3,1]").front_end.channels == (3, 1)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + radars.CFG.partition("sensorStop\n")[2].encode(),
        radars.CFG.replace("\n", "\r\n").encode("utf-16"),
        ("% 60° field\n" + radars.CFG).encode("cp1252"),
        radars.CFG.replace(" ", " \t ").replace("\n", " \r").lower(),
        radars.CFG + "%frameCfg 0 0 1 0 1 1 0\nadcCfg 2 1 % 16 bits",
    ],
)
def test_file_reads_the_same_however_it_was_saved(load, content):
    assert load(content).frontend.profile == load(radars.CFG).frontend.profile


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("dfeDataOutputMode 3", "line 13: dfeDataOutputMode has 3 as its mode"),
        ("adcCfg 2 3", "adcCfg has 3 as its format: only 0 to 2 can be read"),
        ("adcCfg 2 0", "adcbufCfg and adcCfg disagree"),
        ("adcCfg, 2 1", "adcCfg is written 'adcCfg,'"),
        ("adcCfg 2,0 1", "adcCfg has '2,0' as its bit depth: must be a number"),
        ("channelCfg 15 5 1", "cascading"),
        ("channelCfg 7 5 0", "no uniform row is known"),
        ("channelCfg 7 5 0\nframeCfg 0 0 32 0 100 1 0", "2-lane layout of 3 receivers"),
        ("frameCfg 0 1 32 0 64 100 1 0", "frameCfg has 64 as its number of samples: only 128"),
        ("frameCfg 0 1 32 0 100 1", "frameCfg has 6 arguments: must have 7 or 8"),
        ("frameCfg 0 2 32 0 100 1 0", "uses chirp 2, which is not defined"),
        (
            "chirpCfg 0 0 0 0 0 0 0 2\nchirpCfg 1 1 0 0 0 0 0 5",
            "cannot separate their transmitters",
        ),
        ("chirpCfg 1 1 0 0 0 0 0 0", "a chirp with no transmitter is not read"),
        ("chirpCfg 1 1 1 0 0 0 0 4", "uses profile 1, which is not defined"),
        ("chirpCfg 1 1 0 -1 0 0 0 4", "as its offset: must be a number of at least 0"),
        ("chirpCfg 2 64 0 0 0 0 0 1\nframeCfg 0 64 32 0 100 1 0", "must have 1 to 256 channels"),
        ("frameCfg 0 1 32 0 0 1 0", "as its period"),
        ("bpmCfg -1 1 0 1", "binary phase modulation"),
        ("profileCfg 0 77 30 7 62 0 0 0 1 128 2500 0 0 30", "as its slope"),
        ("profileCfg 0 77 30 7 62 0 0 60 1 127 2500 0 0 30", "odd number of samples"),
        ("lvdsStreamCfg -1 1 1 0", "only ADC data and no headers"),
        ("adcbufCfg 0 1 0 1\nchirpCfg 1 1 0 0 0 0 0 2", "list one in frontend.channels"),
        ("adcbufCfg 0 1 0 1\nframeCfg 0 0 32 0 100 1 0", "set frontend.iq_order"),
        ("% Platform:xWR18xx\nchirpCfg 1 1 0 0 0 0 0 2", "no uniform row is known for TX [1, 2]"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(load, more, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        load(radars.CFG + more)


@given(
    st.integers(0, 200), st.sampled_from(["", "0", "-1", "3", "1e9", "1e999", "nan", "0.5", "x"])
)
def test_any_changed_word_is_read_or_refused(load, place, word):
    words = re.split(r"(\s)", radars.CFG)
    words[place % len(words)] = word
    try:
        layout = load("".join(words)).card_layout()
    except ConfigError as error:
        message = str(error)
    else:
        message = "radar.cfg" * (layout.decode(bytes(layout.frame_bytes)).shape == layout.shape)
    assert "radar.cfg" in message
