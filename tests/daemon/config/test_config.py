import codecs
import dataclasses
import re
import tomllib

import numpy as np
import pytest

from support import ROOT
from thetamle.core import Sector
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.schema import Config

EXAMPLE = ROOT / "deploy/examples/thetamle.toml"
TEXT = "# 20° off boresight\n[sector]\ncentre_deg = 20\nhalf_width_deg = 5\n[window]\nguard = 4\n"
NAMED = """
[sectors.west]
centre_deg = -30
half_width_deg = 10
[sectors.east]
theta_rad = 1
beta_rad = 0.5
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "settings.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, overrides)

    return load


def test_example_and_manual_have_every_key_at_its_default():
    assert load_config(EXAMPLE) == load_config() == Config()
    example, manual = (
        tomllib.loads(EXAMPLE.read_text()),
        (ROOT / "docs/configuration.md").read_text(),
    )
    for section, values in dataclasses.asdict(Config()).items():
        for key, default in values.items():
            assert f"`{section}.{key}`" in manual
            assert example.get(section, {}).get(key) == (default if default != () else [])


def test_sectors_are_named_in_order_and_overridden_one_by_one(load):
    left, right = Sector.from_degrees(-30, 10), Sector(1, 0.5)
    assert list(load(NAMED).build_sectors().items()) == [("west", left), ("east", right)]
    assert load(NAMED).build_sector() == left
    changed = load(NAMED, "sectors.west.centre_deg=5", "array.spacing_wavelengths=1")
    assert changed.build_sectors() == {"west": Sector.from_degrees(5, 10, 1), "east": right}
    radians = "sectors.west.theta_rad=0", "sectors.west.beta_rad=0"
    assert load(NAMED, *radians).build_sector() == Sector(0, 0)
    assert list(load(TEXT).build_sectors()) == ["main"]


def test_overrides_beat_the_file(load):
    config = load(TEXT, "window.guard=1", "detector.engine=sdp", "detector.threshold = .8")
    assert (config.window.guard, config.detector.engine, config.detector.threshold) == (
        1,
        "sdp",
        0.8,
    )


def test_either_pair_replaces_the_other(load):
    assert load(TEXT).build_sector() == Sector.from_degrees(20, 5)
    assert load(TEXT, "array.spacing_wavelengths=1").build_sector() == Sector.from_degrees(20, 5, 1)
    assert load(TEXT, "sector.centre_deg=-9").build_sector() == Sector.from_degrees(-9, 5)
    assert load(TEXT, "sector.beta_rad=0").build_sector() == Sector(np.pi / 3, 0)
    degrees = ["sector.centre_deg=0", "sector.half_width_deg=90"]
    assert load_config(EXAMPLE, degrees).build_sector() == Sector(0, np.pi)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r"),
        "version = 1\n" + TEXT,
    ],
)
def test_file_reads_the_same_however_it_was_saved(load, content):
    assert load(content) == load(TEXT)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("detector.pfa=2", "detector.pfa = 2.0: must be from 1e-12 to 0.5"),
        ("detector.pfa=nan", "detector.pfa = nan: must be from"),
        ("detector.pfa=low", "detector.pfa = 'low': must be a number"),
        ("detector.engine=osqp", "detector.engine = 'osqp': must be 'direct' or 'sdp'"),
        (
            "detector.threshold=1",
            "detector.threshold = 1.0: must be 'cell', 'fixed', 'learned', or",
        ),
        ("detector.threshold=[]", "detector.threshold = []: must be text or a number"),
        ("detector.audit_cpu_share=1", "detector.audit_cpu_share = 1.0: must be from 0 to 0.5"),
        (
            "detector.treads=2",
            "detector.treads = 2: unknown key; did you mean threads? allowed: pfa,",
        ),
        ("detecter.pfa=0.1", "[detecter]: unknown section; did you mean detector? allowed: input,"),
        ("window.secondary=2", "window.secondary = 2: must be a whole number from 3 to 65536"),
        ("window.guard=1.5", "window.guard = 1.5: must be a whole number"),
        ("window.stride=true", "window.stride = True: must be a whole number"),
        ("window.frames=33", "window.frames = 33: must be a whole number from 1 to 32"),
        ("sector.beta_rad=4", "sector.beta_rad = 4.0: must be from 0 to π"),
        ("sector.theta_rad=inf", "sector.theta_rad = inf: must be finite"),
        ("sector.centre_deg=5", "sector.centre_deg = 5.0: needs half_width_deg too"),
        ("sector.half_width_deg=5", "sector.half_width_deg = 5.0: needs centre_deg too"),
        ("array.spacing_wavelengths=0", "array.spacing_wavelengths = 0.0: must be above 0"),
        ("input.kind=udp", "input.kind = 'udp': must be 'zmq'"),
        ("input.kind=dca1000", "input.endpoint = 'tcp://127.0.0.1:5555': must be udp://HOST:PORT"),
        ("input.kind=gnuradio", "input.shape: must be [pulses, samples, channels]"),
        ("input.endpoint=udp://127.0.0.1:1", "must be tcp://HOST:PORT"),
        ("input.overload=block", "input.overload = 'block': must be 'drop' or 'wait'"),
        ("input.shape=1,b", "input.shape = [1, 'b']: must be a list of whole numbers"),
        ("file.reshape=-1,-1,8", "file.reshape = [-1, -1, 8]: must be 2 to 7 lengths"),
        ("file.reshape=0,8", "file.reshape = [0, 8]: must be 2 to 7 lengths"),
        ("file.axes=cell,range,channel", "must name each axis once"),
        ("frontend.kind=sar", "frontend.kind = 'sar': must be 'none' or 'fmcw' or 'pulsed'"),
        ("frontend.kind=pulsed", "needs frontend.waveform, or bandwidth_hz"),
        ("frontend.remove_static=true", 'has no effect with kind = "none"'),
        ("frontend.range_step_m=0", "frontend.range_step_m = 0.0: must be above 0"),
        ("frontend.channels=[0,0]", "frontend.channels = [0, 0]: must be one or more different"),
        ("frontend.gain_db=[nan,0]", "frontend.gain_db = [nan, 0.0]: must be within"),
        ("frontend.mmwave_cfg=absent.cfg", "absent.cfg: No such file"),
        ("input.bind=yes", "input.bind = 'yes': must be true or false"),
        ("input.queue_bytes=0", "input.queue_bytes = 0: must be a whole number from 1"),
        ("input.endpoint=127.0.0.1:1", "input.endpoint = '127.0.0.1:1': must be tcp://HOST:PORT"),
        ("input.endpoint=tcp://*:1", "input.endpoint = 'tcp://*:1': must name a host and a port"),
        ("output.endpoint=tcp://a:70000", "output.endpoint = 'tcp://a:70000': must be tcp://"),
        ("http.listen=localhost", "http.listen = 'localhost': must be HOST:PORT"),
        ("http.listen=9555", "http.listen = '9555': must be HOST:PORT"),
        ("output.endpoint=tcp://127.0.0.1:5555", "must differ from input.endpoint"),
        ("detector.estimator=scm", "detector.estimator = 'scm': must be 'tyler' or 'sample'"),
        ("sectors.a.beta_rad=1", "[sectors.a]: must have centre_deg and half_width_deg, or theta"),
        ("sectors.a.beta_rad=9", "sectors.a.beta_rad = 9.0: must be from 0 to π"),
        ("sectors.a.center_deg=9", "sectors.a.center_deg = 9: unknown key; did you mean centre"),
        ("sectors.beta_rad=1", "sectors: for several sectors, give each a [sectors.NAME] table"),
        ("sector.a.beta_rad=1", "sector: is one table of keys; for several sectors"),
        ("pfa=0.1", "--set pfa=0.1: must be section.key=value"),
    ],
)
def test_wrong_setting_gives_key_value_and_rule(override, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load_config(None, [override])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version = 2", "version = 2: must be the number 1"),
        ("pfa = 0.1", "pfa = 0.1: must be a key in a section"),
        ("[window]\nguard =\u200b1\n", r"line 2, .*: 'guard =\\u200b1'"),
        ("[window\n", "is not valid TOML: .* line 1"),
        (
            "[sector]\ncentre_deg = 100\nhalf_width_deg = 1",
            "sector.centre_deg = 100.0: must be from",
        ),
        (
            "[sector]\ncentre_deg = 1\nbeta_rad = 1",
            "centre_deg = 1: cannot go with sector.beta_rad",
        ),
        ('[input]\nendpoint = "ipc://é"'.encode("cp1252"), "input.endpoint = .*: is not UTF-8"),
        (TEXT + NAMED, r"\[sector\] cannot go with \[sectors.west\]"),
        ("[[sector]]\nbeta_rad = 1", r"give each a \[sectors.NAME\] table"),
        ("[[sectors]]\nbeta_rad = 1", r"give each a \[sectors.NAME\] table"),
        ("[sector.a]\nbeta_rad = 1", r"give each a \[sectors.NAME\] table"),
        (NAMED.replace("west", '"far west"'), "sector name = 'far west': must be 1 to 32"),
        (NAMED + "centre_deg = 1", "sectors.east.centre_deg = 1: cannot go with sectors.east.beta"),
        (TEXT.encode("utf-16-le"), "UTF-16 without a byte-order mark"),
    ],
)
def test_wrong_file_says_what_is_wrong(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_choices_are_read_in_any_case_and_names_keep_theirs(load):
    typed = """input = {kind = "GNURadio", overload = "Wait", topic = "Roof", shape = [8, 64, 4]}
    frontend = {kind = "FMCW", range_window = "Hann"}
    file = {datatype = "CF32_LE", order = "f"}
    detector = {method = "JOINT", engine = "Direct", threshold = "Cell", estimator = "Tyler"}
    log = {format = "JSON"}"""
    assert load(typed) == load(typed.lower().replace("roof", "Roof").replace('"f"', '"F"'))
    assert load(typed).input.topic == "Roof"


def test_no_break_space_is_a_space_except_in_quotes(load):
    config = load('[file]\xa0\n\u202fvariable\xa0=\u3000"a\\"\xa0b"\xa0# it\'s\n')
    assert config.file.variable == 'a"\xa0b'
