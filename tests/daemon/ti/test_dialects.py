"""Every form of a profile gives the same radar, and real ones agree with their own numbers."""

import codecs
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import profiles, radars
from support.profiles import FORMS, LOW_POWER, Settings, logged, span
from thetamle.core.messages import Frame
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.profile import read_profile

USUAL = Settings()
CFG, LOG, JSON, LUA = (write(USUAL) for write in FORMS.values())
L6844 = """channelCfg 153 255 0
chirpComnCfg 8 0 0 256 1 13.1 3
chirpTimingCfg 6 63 0 160 58
frameCfg 64 0 1358 1 100 0
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("profiles")

    def saved(content, name="profile.txt"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return saved


@st.composite
def settings(draw):
    chip = draw(st.sampled_from(["XWR1443", "XWR1843", "XWR2243", "IWR6843"]))
    hundredths = st.integers(100, 6000).map(lambda n: n / 100)
    return Settings(
        chip,
        draw(st.sampled_from([60, 60.75, 62] if chip == "IWR6843" else [76, 77, 78.5])),
        *(draw(hundredths) for _ in range(3)),
        slope=draw(st.integers(20, 100)),
        samples=2 * draw(st.integers(1, 512)),
        rate_ksps=draw(st.integers(2000, 12_500)),
        tx_masks=tuple(draw(st.lists(st.sampled_from([1, 2, 4]), min_size=1, max_size=4))),
        rx_mask=draw(st.sampled_from([3, 15])),
        loops=draw(st.integers(1, 255)),
        period_ms=draw(hundredths),
        bits_code=draw(st.integers(0, 2)),
        adc_format=draw(st.integers(0, 2)),
        q_first=draw(st.integers(0, 1)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
@given(settings())
def test_any_settings_come_back_whatever_the_file_is_called(saved, name, s):
    profile = read_profile(saved(FORMS[name](s)))
    shape = s.loops, len(s.tx_masks), s.rx_mask.bit_count(), s.samples
    words = s.lanes, (12, 14, 16)[s.bits_code], s.adc_format > 0, bool(s.q_first)
    assert profile.layout == Layout(*shape, *words)
    assert profile.transmitters == tuple(mask.bit_length() for mask in s.tx_masks)
    assert (profile.unverified is None) != (s.lanes == 4 and s.adc_format > 0 and s.q_first == 1)

    middle_us = s.adc_start_us + 500 * s.samples / s.rate_ksps
    loop_s = len(s.tx_masks) * (s.idle_us + s.ramp_us) / 1e6
    step = (2.7e3 if s.start_ghz < 70 else 3.6e3) * 900 / 2**26
    slope = step * (int if name.endswith(".cfg") else round)(s.slope / step)
    wavelength_m = radars.LIGHT / (s.start_ghz * 1e9 + slope * 1e6 * middle_us)
    truth = radars.LIGHT * s.rate_ksps / (2e9 * slope), wavelength_m / (2 * loop_s)
    scales = profile.scales.range_span_m, profile.scales.velocity_span_mps
    assert scales == pytest.approx(truth, rel=1e-9)
    assert profile.period_s == pytest.approx(s.period_ms / 1e3)


def targets(path, samples, *more):
    config = load_config(None, [f"frontend.mmwave_cfg={path}", *radars.LOOKING, *more])
    frame = config.card_layout().decode(samples) if isinstance(samples, bytes) else samples
    return Pipeline(config, Ledger()).process("", Frame(0, frame)).report.targets


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("s", [USUAL, Settings("XWR2243", tx_masks=(4, 2, 1))])
def test_echoes_come_out_right_on_two_lanes_and_on_four(saved, name, s):
    adc = radars.fmcw(transmitters=[mask.bit_length() for mask in s.tx_masks])
    words = radars.lvds(adc, s.lanes, q_first=False)
    radars.assert_finds_both(targets(saved(FORMS[name](s), name), words), "fmcw")


@pytest.mark.parametrize("name", FORMS)
def test_transmitters_that_always_send_at_once_leave_the_receivers_as_the_array(saved, name):
    adc = sum(radars.fmcw(seed=tx, transmitters=[tx], loops=64) for tx in (1, 3))
    path = saved(FORMS[name](Settings(tx_masks=(5,), loops=64)))
    words = radars.lvds(adc, q_first=False)
    radars.assert_finds_both(targets(path, words, "detector.method=joint"), "fmcw")


def inverting(chirp, bits):
    return {"rlBpmChirpCfg_t": span(chirp, chirp) | {"constBpmVal": hex(bits)}}


@pytest.mark.parametrize(("bits", "plain", "inverted"), [(0x30, 1, 3), (0x03, 3, 1)])
def test_binary_pair_may_be_followed_by_a_third_transmitter(saved, bits, plain, inverted):
    first, second = (radars.fmcw(tx, transmitters=(tx, tx, 2)) for tx in (plain, inverted))
    adc = first + second * np.array([1, -1, 0])[:, None, None]
    text = profiles.mmwave_json(Settings(tx_masks=(5, 5, 2)), rlBpmChirps=[inverting(1, bits)])
    radars.assert_finds_both(targets(saved(text), radars.lvds(adc, q_first=False)), "fmcw")


SUBFRAME = {"chirpStartIdx": 0, "numOfChirps": 2, "numLoops": 16, "numOfBurst": 1}
SUBFRAME |= {"numOfBurstLoops": 1, "subFramePeriodicity_msec": 50}


def advanced(count):
    line = "\n".join(f"subFrameCfg {n} 0 0 2 16 40 0 1 1 50" for n in range(4))
    ticks = "0,0,2,16,8000000,0,1,1,10000000," * 4 + ",".join("0" * 16)
    sequence = {"numOfSubFrames": count, "forceProfile": 0}
    sequence["subFrameCfg"] = [{"rlSubFrameCfg_t": SUBFRAME}] * 4
    frame = {"waveformType": "advancedFrameChirp", "rlAdvFrameCfg_t": {"frameSeq": sequence}}
    return [
        f"{CFG}dfeDataOutputMode 3\nadvFrameCfg {count} 0 0 1 0\n{line}",
        LOG + logged(f"AdvancedFrameConfig,{count},0,{ticks}"),
        profiles.mmwave_json(USUAL, **frame),
        f"{LUA}ar1.AdvanceFrameConfig({count},1536,{ticks})",
    ]


@pytest.mark.parametrize("form", range(4))
def test_advanced_frame_has_its_subframes_in_each_form(saved, form):
    profile = read_profile(saved(advanced(1)[form]))
    assert (profile.layout.shape, profile.period_s) == ((16, 128, 8), pytest.approx(0.05))
    third = read_profile(saved(advanced(4)[form]), subframe=2)
    assert (third.layout.shape, third.period_s) == ((16, 128, 8), pytest.approx(0.2))
    words = np.arange(4 * profile.layout.frame_words)
    assert np.array_equal(
        third.layout.samples_of(words), profile.layout.samples_of(np.split(words, 4)[2])
    )
    with pytest.raises(ConfigError, match="has 5 as its number of subframes"):
        read_profile(saved(advanced(5)[form]))


@pytest.mark.parametrize(
    "text",
    [
        CFG + "chirpCfg 1 1 0 100e6 4828 10 2 4",
        LOG + logged("ChirpConfig,1,1,0,1864135,100,1000,200,4"),
        LUA + "ar1.ChirpConfig(1, 1, 0, 100, 4.828, 10, 2, 0, 0, 1)",
        re.sub(
            r'(?s)(.*)"startFreqVar_MHz".*?"adcStartTimeVar_usec": 0.0',
            r'\1"startFreqVar_MHz": 100, "freqSlopeVar_KHz_usec": 4828, "idleTimeVar_usec": 10, '
            '"adcStartTimeVar_usec": 2',
            JSON,
        ),
    ],
)
def test_chirp_with_offsets_is_a_subframe_of_its_own(saved, text):
    plain, varied = (read_profile(saved(text), subframe=n) for n in range(2))
    assert (plain.transmitters, varied.transmitters) == ((1,), (3,))
    offsets = np.subtract(varied.sweep, plain.sweep)
    assert offsets == pytest.approx([0, 0.1, 4.828, 10, 0, 2, 0, 0], abs=1e-3)
    wavelength_m = radars.LIGHT / plain.carrier_hz
    assert plain.scales.velocity_span_mps == pytest.approx(wavelength_m / (2 * 194e-6))


@pytest.mark.parametrize(
    "text",
    [
        profiles.lua(Settings(tx_masks=(5,) * 4))
        + "for n = 0, 3 do ar1.SetPerChirpPhaseShifterConfig(n, n, 0, 0, 16 * n) end",
        profiles.mmwave_json(
            Settings(tx_masks=(5,) * 4),
            rlRfPhaseShiftCfgs=[
                {"rlRfPhaseShiftCfg_t": span(n, n) | {"tx2PhaseShift": 16 * n}} for n in range(4)
            ],
        ),
    ],
)
def test_shifter_that_advances_a_transmitter_lowers_its_beat_phase(saved, text):
    profile = read_profile(saved(text))
    assert profile.transmitters == (1, 3)
    assert pytest.approx(np.array([[1, 1, 1, 1], [1, -1j, -1, 1j]])) == profile.code.matrix.T


@pytest.mark.parametrize("text", [CFG, LOG, JSON, LUA, LOW_POWER])
@pytest.mark.parametrize(
    "saving",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: f"\n\n{text}".replace(",", " ,\t").replace("\n", " \n\n  ").encode(),
        lambda text: text.replace(" ", "\N{NO-BREAK SPACE} ").rstrip().encode(),
        lambda text: text.replace("in a chirp", "采样点").replace("Sensor", "采样").encode("gbk"),
    ],
)
def test_each_form_reads_the_same_however_it_was_saved(saved, text, saving):
    assert read_profile(saved(saving(text))) == read_profile(saved(text))


def test_log_gives_the_last_settings_that_the_chip_took(saved):
    earlier = profiles.log(Settings("IWR6843", 60, samples=64, tx_masks=(2, 1, 4)))
    earlier += logged("ContStreamConfig,1,2")
    refused = logged("FrameConfig,0,0,10,99,100,0,256", status=-1)
    refused += logged("AdvancedFrameConfig,1,0,0,0,1,99,100,0,1,1,100")
    on_one_line = LOG.replace("\n", "")
    assert read_profile(saved(earlier + on_one_line + refused)) == read_profile(saved(LOG))


@pytest.mark.parametrize(
    ("s", "platform"),
    [
        (Settings("AR1642", tx_masks=(1, 2)), "xWR16xx"),
        (Settings("AR1642"), "xWR18xx"),
        (Settings("AR1642", 60), "xWR68xx"),
        (Settings("AR1642", 80, slope=10), "xWR18xx"),
        (Settings("IWR6843", 60, slope=10), "xWR68xx"),
        (Settings("AR1642", tx_masks=(1, 8)), "AWR294x"),
    ],
)
def test_log_has_its_band_and_platform_even_under_a_familys_name(saved, s, platform):
    profile = read_profile(saved(profiles.log(s)))
    assert profile.platform == platform
    assert 0 < profile.carrier_hz / 1e9 - s.start_ghz < 2


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (LOG.replace("LaneConfig,3", "LaneConfig,1"), "fit no known layout"),
        (LOG.replace("LaneConfig,3", "LaneConfig,15"), "fit no known layout"),
        (JSON.replace('"chInterleave": 1', '"chInterleave": 0'), "fit no known layout"),
        (re.sub(".*(Lane|Chip).*", "", LUA), "it has no lanes"),
        (LOG.replace("DataPathConfig,1,1", "DataPathConfig,1,54"), "only ADC data"),
        (JSON.replace('Pkt0": "0x1', 'Pkt0": "0x36'), "only ADC data"),
        (LUA.replace("1216644097", "54"), "only ADC data"),
        (advanced(2)[0] + "\nlvdsStreamCfg -1 0 1 0\nlvdsStreamCfg 0 0 0 0", "only ADC data"),
        (LOW_POWER, "how an xWRL6432 packs its samples"),
    ],
)
def test_words_of_an_unknown_layout_are_not_decoded(saved, text, reason):
    with pytest.raises(ConfigError, match=reason):
        read_profile(saved(text)).require_decodable()
    cured = read_profile(saved(text), lanes=2).unverified is None
    assert cured == ("layout" in reason or "lanes" in reason)


SHIFTED = [{"rlRfPhaseShiftCfg_t": span(1, 1) | {"tx2PhaseShift": 90.0}}]
AT_ONCE = Settings(tx_masks=(5, 5))
REFUSED = [
    (
        profiles.cfg(AT_ONCE) + "ddmPhaseShiftAntOrder 0 2 3 1",
        "line 9: ddmPhaseShiftAntOrder is for Doppler division, in which 2 transmitters need",
    ),
    (profiles.cfg(AT_ONCE) + "bpmCfg 1 0 1", "line 9: bpmCfg codes"),
    (LOG + logged("BpmChirpConfig,1,1,48"), "line 13: BpmChirpConfig codes"),
    (profiles.cfg(AT_ONCE) + "ddmPhaseShiftAntOrder 0 2 2 1", "each of the antennas 0 to 3 once"),
    (profiles.cfg(Settings(tx_masks=(7, 7, 7))) + "bpmCfg -1 1 0 2", "in bpmCfgAdvanced lines"),
    (advanced(2)[0].replace("subFrameCfg 1", "%"), "and subframe 1 is not defined"),
    (advanced(2)[0] + "\nsubFrameCfg 1 0 0 2 16 40 0 2 1 50", "2 as its number of bursts"),
    (LOG + logged("ChirpConfig,1,1"), "line 13: ChirpConfig has 3 values: must have 8, and a"),
    (LOG + logged("ProfileConfig_mult,1"), "line 13: ProfileConfig_mult is for a cascade"),
    (LOG + logged("ContStreamConfig,1"), "line 13: ContStreamConfig sets continuous streaming"),
    (LOG.replace("AdcOut", "Other"), "has no AdcOutConfig line"),
    (profiles.log(Settings("", 60, slope=10)).partition("\n")[2], "at 80.00 or 60.00 GHz"),
    (profiles.mmwave_json(USUAL, devices=2), "mmWaveDevices has 2 chips"),
    (profiles.mmwave_json(USUAL, waveformType="continuousWave"), "is 'continuousWave'"),
    (profiles.mmwave_json(USUAL, rlChirps=3), "rfConfig.rlChirps must be a list"),
    (profiles.mmwave_json(AT_ONCE, rlRfPhaseShiftCfgs=SHIFTED), "90 as its phase in steps of"),
    (profiles.mmwave_json(AT_ONCE, rlBpmChirps=[inverting(1, 51)]), "cannot separate"),
    (JSON.replace("numLoops", "loops"), "rfConfig.rlFrameCfg_t has no numLoops"),
    (JSON.replace(": 128", ": " + "9" * 5000), "numAdcSamples has '999"),
    (JSON.replace('"rfConfig":', '"rfConfig"'), "line 4: not valid JSON"),
    ('{"mmWaveDevices":' + "[" * 10**5, "is nested over 32 deep"),
    (LUA + "ar1.SetBpmConfig(1, 1, 0, 0, 0, 0, 1, 1)", "line 12: SetBpmConfig codes"),
    (LUA + "ar1.AdvChirpConfig(0)", "AdvChirpConfig sets advanced or dynamic chirps"),
    (LUA.replace("2, 1, 0)", "2, 1, 65536)"), "has 1 as its cascading mode"),
    (LUA.replace("0, 77,", "0, 77,25,"), "ProfileConfig has 19 arguments"),
    (LOW_POWER + "frameCfg 4 0 600 8 100 0", "line 5: frameCfg has several bursts of several"),
    (LOW_POWER + "frameCfg 3 0 600 1 100 0", "has 3 chirps in a burst, and a loop takes 2"),
    (LOW_POWER + "frameCfg 2 8 600 8 100 0", "burst period: must be a number of at least 1472"),
    (LOW_POWER + "chirpComnCfg 40 0 0 128 2 62 0", "has 2 as its MIMO pattern"),
    (L6844 + "channelCfg 255 255 0", "switches between banks of receivers"),
    (L6844 + "apllFreqShiftEn 1", "shifts the ADC's clock"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[each for _, each in REFUSED])
def test_what_cannot_be_read_is_refused_by_place_and_name(saved, text, message):
    with pytest.raises(ConfigError, match=rf"profile\.txt.*{re.escape(message)}"):
        read_profile(saved(text))


@pytest.mark.parametrize(
    ("more", "transmitters", "shape", "fastest_mps"),
    [
        ("", (1, 2, 3, 4), (16, 256, 16), 16.56),
        ("channelCfg 153 63 0\nframeCfg 48 0 1358 1 100 0", (1, 2, 3), (16, 256, 12), 22.09),
        ("channelCfg 153 15 0\nchirpComnCfg 8 0 0 256 4 13.1 3", (1, 2), (32, 256, 8), 33.13),
        ("chirpComnCfg 8 0 0 256 0 13.1 3", (1,), (64, 256, 4), 66.26),
    ],
)
def test_l6844_has_a_faster_clock_and_wider_masks(saved, more, transmitters, shape, fastest_mps):
    config = load_config(None, [f"frontend.mmwave_cfg={saved(L6844 + more)}"])
    profile = config.frontend.profile
    assert (profile.transmitters, profile.layout.shape) == (transmitters, shape)
    assert profile.scales.range_span_m / 2 == pytest.approx(11.71, abs=0.01)
    assert profile.scales.velocity_span_mps / 2 == pytest.approx(fastest_mps, abs=0.01)
    assert config.installation.description.startswith("xwrl6844")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOW_POWER + "chirpTimingCfg 30 18 0 60 77", "no uniform row is known .* on xWRL1432"),
        (L6844 + "antGeometryTX 0 0 0 2 2 0 2 2", "line 5: antGeometryTX is not read"),
        (profiles.log(replace(USUAL, tx_masks=(1, 2))), "no uniform row is known .* on xWR18xx"),
    ],
)
def test_array_that_the_file_cannot_tell_is_asked_for(saved, text, message):
    with pytest.raises(ConfigError, match=f"{message}.* array.board"):
        load_config(None, [f"frontend.mmwave_cfg={saved(text)}"])


def test_real_profiles_load_or_are_refused_for_a_named_cause(recordings):
    causes = "2 is continuous", "'4a'", "-1 as"
    loaded, refused = [], []
    for path in sorted((recordings / "profiles").glob("[0-9s]*")):
        try:
            loaded.append(load_config(None, [f"frontend.mmwave_cfg={path}"]).frontend.profile.path)
        except ConfigError as error:
            refused.append(next((each for each in causes if each in str(error)), str(error)))
    assert [refused.count(each) for each in causes] == [1, 1, 1]
    assert [path.suffix == ".cfg" for path in loaded] == [True] * 186 + [False] * 5


@pytest.mark.parametrize(
    "number", [4, 16, 44, 48, 62, 63, 87, 107, 123, 124, 212, 219, 246, 250, 254]
)
def test_real_profile_has_the_resolution_and_speed_that_its_header_gives(recordings, number):
    (path,) = (recordings / "profiles").glob(f"{number:03}_*")
    text, profile = path.read_text(errors="replace"), read_profile(path)
    step_m, fastest_mps, start_ghz, slope = (
        float(re.search(rf"(?im){label}\s*([\d.]+)", text)[1])
        for label in (
            r"Range resolution(?:\(m\):|\s+m\s)",
            r"(?:Maximum Radial Velocity\(m/s\):|Velocity Maximum\s+m/s)",
            r"^profileCfg 0",
            r"^profileCfg(?:\s+\S+){7}\s",
        )
    )
    scales = profile.scales.for_frame(profile.layout.shape)
    # TI's tools take the slope as it is written, and not as the chip makes it.
    as_written = profile.sweep.slope_mhz_per_us / slope
    assert scales.range_step_m * as_written == pytest.approx(step_m, abs=5e-4)
    # TI's tools take the wavelength at the start of the sweep, and not in its middle.
    at_start = profile.carrier_hz / (start_ghz * 1e9)
    assert profile.scales.velocity_span_mps / 2 * at_start == pytest.approx(fastest_mps, rel=0.01)
