"""What is worked out of a Lua script, and what is not."""

import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import profiles
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.dialects.lua import Script
from thetamle.daemon.ti.profile import read_profile

USUAL = profiles.lua(profiles.Settings())
NO_CHIP = re.sub(".*(Lane|Chip).*", "", USUAL)
FINDING = """res, fuse = ar1.ReadRegister(0xFFFFE214, 0, 31)
if bit_and(fuse, 3) == 0 then partId = 1443
elseif fuse == 1 then partId = 1843
elseif fuse == 2 then partId = 6843
else WriteToLog("What is " .. partId) end
"""
LANES = """if partId == 1243 or partId == 1443 or partId == 2243 then
    ar1.LVDSLaneConfig(0, 1, 1, 1, 1, 1, 0, 0)
else ar1.LVDSLaneConfig(0, 1, 1, 0, 0, 1, 0, 0) end
"""


def ramp(samples, gain=30):
    return f"ar1.ProfileConfig(0,77,30,7,62,0,0,0,0,0,0,60,1,{samples},2500,0,0,{gain})\n"


@pytest.fixture
def read(tmp_path):
    def read(text, lanes=None):
        (tmp_path / "radar.lua").write_text(text)
        return read_profile(tmp_path / "radar.lua", lanes)

    return read


@pytest.mark.parametrize(
    "script",
    [
        "local a, b = 2, 0x20; N = a * b",
        "N = 2 ^ 3 ^ 2 / 8 - -1 % 1",
        "N = math.floor(64.9) * math.max(1, tonumber('0.5'))",
        "--[[ N = 1 ]] N = 64 --[==[\nN = 2 ]] ]==] -- N = 3",
        "path = 'C:\\users\\data\\\\' .. [[x\\]]; N = 64",
        "t = {[0] = 1, 8, 9; a = {n = 32}}; t.a.n = t.a.n * #t; N = t['a'].n * t[0]",
        "N = 64; do local N = 1 end; local function f(N) N = 2 end; f()",
        "local M = 64; local function f() return M end; local M = 1; N = f()",
        "N = 0; for i = 7, 1, -2 do N = N + 4 * i end",
        "N = 0; for i, v in ipairs({10, 27}) do N = N + i * v end",
        "N = 0; for k, v in pairs({a = 60, 4}) do N = N + v end",
        "N = 1; while true do N = 2 * N; if N >= 64 then break end end",
        "N = 0; repeat local n = N + 1; N = n until n == 64",
        "N = 0; while N < 64 do if io.read() then print(N) end; N = N + 1 end",
        "t = {}; table.insert(t, 1); table.insert(t, 64); _, N = unpack(t)",
        "function f(...) local a, b = ...; return b end; ok, N = pcall(f, 1, 64)",
        "o = {n = 64}; function o:get() return self.n end; N = o:get()",
        "N = 64; if not pcall(function() error('x'); N = 1 end) then print() end",
        "N = (nil or false) and 1 or 0 and 64",
        "if ar1.RfInit() ~= 0 then N = 1 elseif 1 == true then N = 2 else N = 64 end",
        "N = 64; if not io.open('x') then return end",
    ],
)
def test_constants_are_carried(read, script):
    assert read(f"{script}\n{USUAL}{ramp('N')}").layout.samples == 64


EXPRESSIONS = st.recursive(
    st.integers(1, 99).map(lambda n: (str(n), n)),
    lambda inner: st.tuples(inner, st.sampled_from("+-*"), inner).map(
        lambda each: (
            f"({each[0][0]} {each[1]} {each[2][0]})",
            {"+": int.__add__, "-": int.__sub__, "*": int.__mul__}[each[1]](each[0][1], each[2][1]),
        )
    ),
    max_leaves=6,
)


@given(EXPRESSIONS)
def test_any_arithmetic_is_worked_out(expression):
    (course,) = Script(Path("a.lua"), f"x = {expression[0]}\nar1.Call(x)").courses({})
    assert [float(call.arguments[0]) for call in course.calls] == [expression[1]]


@pytest.mark.parametrize(
    "script",
    [
        "",
        "N = tonumber(os.getenv('N'))",
        "_, N = ar1.ReadRegister(0, 0, 31)",
        "dofile('settings.lua'); N = N or 64",
        "N = 1 / 0",
        "t = {64}; t[io.read()] = 32; N = t[1]",
        "t = {64}; t[pairs(t)] = 32; N = t[1]",
        "t = {64}; N = t[pairs(t)]",
        "t = {64, 32}; table.sort(t); N = t[1]",
    ],
)
def test_value_that_cannot_be_worked_out_is_refused_only_if_it_matters(read, script):
    message = "line 13: ProfileConfig has 'N' as its number of samples, which cannot be worked out"
    with pytest.raises(ConfigError, match=message):
        read(f"{script}\n{USUAL}{ramp('N')}")
    assert read(f"{script}\n{USUAL}{ramp(64, gain='N')}").layout.samples == 64


@pytest.mark.parametrize(
    "more",
    [
        f"if io.read() then {ramp(64)} end",
        f"N = 64; while io.read() do N = 2 * N end {ramp('N')}",
        f"N = 64; while true do N = 2 * N; if io.read() then break end end {ramp('N')}",
        f"N = 64; for line in io.lines() do N = 2 * N end {ramp('N')}",
        f"for _, N in ipairs({{64, 256}}) do {ramp('N')} ar1.StartFrame() end",
    ],
)
def test_settings_that_depend_on_the_course_are_refused(read, more):
    with pytest.raises(ConfigError, match=r"line \d+: ProfileConfig holds for only some"):
        read(USUAL + more)


@pytest.mark.parametrize(
    "more",
    [
        "for i = 1, 1e9 do ar1.StartFrame() RSTD.Sleep(1000) end",
        "while true do if socket.receive() == 'go' then ar1.StartFrame() end end",
        "for n = 1, 3 do ar1.FrameConfig(0, 1, n, 32, 100, 0, 1) ar1.StartFrame() end",
        f"function unused() {ramp(64)} end",
        f"if io.read() then {ramp(128, gain=48)} end",
        f"os.exit() {ramp(64)}",
        "os.remove('radar.lua') os.execute('rm radar.lua')",
    ],
)
def test_what_leaves_the_chirps_alone_changes_nothing(read, more):
    profile = read(USUAL + more)
    assert profile.path.exists()
    assert profile == read(USUAL)


@pytest.mark.parametrize("finding", [FINDING, ""])
def test_chip_that_the_script_finds_is_settled_by_whatever_tells(read, finding):
    script = finding + LANES + NO_CHIP
    assert "lanes depend on the chip" in read(script).unverified
    assert read(script, lanes=4).require_decodable().lanes == 4
    assert read(script + 'ar1.SelectChipVersion("XWR1443")').require_decodable().lanes == 4
    assert read(script.replace("0, 77,", "0, 60,")).require_decodable().lanes == 2

    script += f"if partId == 1443 then {ramp(64)} end"
    assert read(script, lanes=2).layout.samples == 128
    with pytest.raises(ConfigError, match="holds for only some"):
        read(script)


def test_firmware_tells_the_chip_better_than_its_name(read):
    firmware = 'ar1.DownloadBSSFw(RSTD.GetPath() .. "\\\\radarss\\\\xwr16xx_radarss.bin")\n'
    script = profiles.lua(profiles.Settings(tx_masks=(1, 2)))
    assert (read(script).platform, read(firmware + script).platform) == ("xWR18xx", "xWR16xx")


def test_awr2944_has_a_fourth_transmitter_in_each_call(read):
    profile = read(
        """ar1.SelectChipVersion("AWR2944")
        ar1.ChanNAdcConfig(1, 1, 1, 1, 1, 1, 0, 0, 2, 0, 0)
        ar1.ProfileConfig(0, 77, 30, 7, 62, 0, 0, 0, 0, 0, 0, 0, 0,
            60, 1, 128, 2500, 0, 0, 30, 0, 0, 0)
        ar1.ChirpConfig(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1)
        ar1.ChirpConfig(1, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0)
        ar1.FrameConfig(0, 1, 10, 32, 100, 0, 1)"""
    )
    assert (profile.platform, profile.channels) == ("AWR294x", [(4, 1), (4, 2), (1, 1), (1, 2)])
    assert profile.scales == read(USUAL).scales


LIMITS = [
    ("x = = 1", "line 12: this is not valid Lua"),
    ("goto done\n::done::", "line 12: goto is not followed"),
    ("x = " + "(" * 5000 + "1" + ")" * 5000, "line 12: the script is nested over 120 deep"),
    ("function f() f() end f()", "nested over 120 deep"),
    ("for i = 1, 500 do for j = 1, 500 do for k = 1, 500 do end end end", "too many loops"),
    ("if io.read() then x = 1 end\n" * 40, "too many loops and branches"),
    ("function f(...) return f(..., ..., ...) end f(1)", "nested over 120 deep"),
    (f"for n = 1, 99 do {ramp('2 * n')} ar1.StartFrame() end", "holds for only some"),
    ("--" + "x" * 2**18, "too long for a script"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("more", "message"), LIMITS, ids=[each for _, each in LIMITS])
def test_script_beyond_the_limits_is_refused(read, more, message):
    with pytest.raises(ConfigError, match=message):
        read(USUAL + more)
