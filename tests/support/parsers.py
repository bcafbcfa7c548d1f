"""Each parser that we wrote, as a check of any bytes: it reads them whole, or refuses by name.

tests/fuzz/ runs the checks on seeded damage, and under atheris.
"""

import io
import math
import struct
import tempfile
import zlib
from collections.abc import Callable
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from support import EXAMPLES, files, profiles, radars
from support.wire import message
from thetamle.core.checks import SettingError
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.schema import Config
from thetamle.daemon.files import InputFileError, pcap, read_file, recording
from thetamle.daemon.inputs.gnuradio import Framer
from thetamle.daemon.inputs.wire import decode_message
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti import capture_files
from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.control.script import read_script
from thetamle.daemon.ti.packets import Assembler, Packet
from thetamle.daemon.ti.profile import read_profile
from thetamle.daemon.transport.curve import read_key_pair
from thetamle.daemon.transport.events import Lost, Received
from thetamle.sim_source import ti_files
from thetamle.sim_source.ti_radars import Waveform, radar_with

LAYOUT = Layout(loops=1, slots=1, receivers=2, samples=4)  # 32 bytes a frame
CUTS = np.arange(6, dtype="<c8").reshape(3, 2)
STEP = struct.Struct("<HBB")  # a packet: its offset, a shift for that, and its length


class Parser(NamedTuple):
    check: Callable[[bytes], bool]  # whether the bytes were read
    seeds: list[bytes]


@contextmanager
def saved(name, data):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(data)
        yield path


def whole(events, shape=None):
    """Whether any is a frame. Every other must say what was wrong."""
    frames = []
    for event in events:
        if isinstance(event, Received):
            frames.append(frame := event.frame)
            assert frame.seq >= 0
            assert shape in (None, frame.snapshots.shape)
            assert frame.snapshots.size > 0
        else:
            assert 0 < len(event.cause) < 300
    return bool(frames)


def wire_message(data):
    event = decode_message([memoryview(b"a"), memoryview(data)])
    if not isinstance(event, Lost):
        arrays = event.frame.snapshots, event.frame.secondary
        assert sum(each.nbytes for each in arrays if each is not None) < len(data)
    return whole([event])


def packets(data):
    """A packet's bytes give their own place, so a frame that is joined wrongly shows."""
    assembler, events = Assembler(LAYOUT, "a", live=False), []
    for offset, shift, length in STEP.iter_unpack(data[: len(data) - len(data) % STEP.size]):
        first = offset << shift % 33
        payload = bytes(place % 251 for place in range(first, first + length))
        events += assembler.add(Packet(first, payload)) if length else assembler.pause()
        assert sum(len(each.pieces) for each in assembler._open.values()) < 2**15  # noqa: SLF001
    events += assembler.finish()
    for frame in (event.frame for event in events if isinstance(event, Received)):
        places = range(frame.seq * LAYOUT.frame_bytes, (frame.seq + 1) * LAYOUT.frame_bytes)
        assert LAYOUT.encode(frame.snapshots) == bytes(place % 251 for place in places)
    return whole(events, LAYOUT.shape)


def capture_file(data):
    with saved("a.bin", data) as path, suppress(ValueError):
        return whole([entry.event for entry in capture_files.read(path, LAYOUT)], LAYOUT.shape)
    return False


def network_capture(data):
    with saved("a.pcap", data) as path, suppress(ValueError):
        return whole([entry.event for entry in pcap.read(path, LAYOUT)], LAYOUT.shape)
    return False


def matlab_file(data):
    with saved("a.mat", data) as path:
        try:
            return whole(files.events_of(path))
        except InputFileError as error:
            return names(path, error)


def tag_header(data):
    """Whatever came before, a good message is then read right."""
    framer = Framer("a", CUTS.shape, item_samples=2)
    events = [event for each in data.split(b"||") for event in framer.add(memoryview(each))]
    good = struct.pack("<HBQQ", 0x5FF0, 1, 3 * 2**40, 0) + CUTS.tobytes()
    *_, last = framer.add(memoryview(good))
    assert np.array_equal(last.frame.snapshots, CUTS)
    return whole(events, CUTS.shape)


def radar_profile(name, data):
    with saved(name, data) as path:
        try:
            profile = read_profile(path)
            has_no_card = profile.is_low_power or profile.is_cascade
            layout = profile.layout if has_no_card else profile.require_decodable()
            row = profile.every_channel if has_no_card else profile.azimuth_row()
        except ConfigError as error:
            return names(path, error)
    scales = profile.scales.for_frame(layout.shape)
    assert 0 < scales.range_step_m < math.inf
    assert 0 < profile.scales.velocity_span_mps < math.inf
    assert max(row) < layout.shape[-1]
    if layout.frame_bytes < 2**18:
        assert layout.decode(bytes(layout.frame_bytes)).shape == layout.shape
    return True


def board_script(data):
    with saved("radar.cfg", data) as path:
        try:
            script = read_script(path)
        except ConfigError as error:
            return names(path, error)
    texts = [line.text for line in script.lines]
    assert all(text.isascii() and text.isprintable() and len(text) <= 255 for text in texts)
    assert "lvdsStreamCfg -1 0 1 0" in texts
    assert script.bits_per_s <= 706e6
    return True


def recorded(data):
    """Read as it is, and again with its checksums made right, since no fuzzer guesses those."""
    was_read = False
    for each in (data, _checksummed(data)):
        with saved("a.rec", each) as path:
            try:
                was_read |= whole([entry.event for entry in read_file(path, Config())])
            except InputFileError as error:
                names(path, error)
    return was_read


def configuration(data):
    with saved("a.toml", data) as path:
        try:
            return bool(load_config(path).build_sectors())
        except (ConfigError, SettingError) as error:
            assert str(error)  # noqa: PT017
            return False


def key_file(data):
    with saved("a.key_secret", data) as path:
        try:
            return len(read_key_pair(path).public) == 40
        except ConfigError as error:
            return names(path, error)


def names(path, error):
    assert path.name in str(error)
    return False


def _checksummed(data):
    fixed, at = bytearray(data), len(recording.MAGIC) + 5
    while at + 28 <= len(fixed):
        end = at + 28 + sum(struct.unpack_from("<IQ", fixed, at + 8))
        struct.pack_into("<I", fixed, at + 20, zlib.crc32(fixed[at + 28 : min(end, len(fixed))]))
        struct.pack_into("<I", fixed, at + 24, zlib.crc32(fixed[at : at + 24]))
        at = end
    return bytes(fixed)


def _recording():
    recorder = recording.Recorder(file := io.BytesIO())
    for seq in range(2):
        recorder.add(decode_message([memoryview(b"a"), memoryview(message(CUTS, seq=seq))]), seq)
    return file.getvalue()


def _mat(compressed):
    held = {"s": {"note": "a", "c": np.array([CUTS, np.int8(1)], object)}}
    scipy.io.savemat(file := io.BytesIO(), held, do_compression=compressed)
    return file.getvalue()


def _mat_4():
    scipy.io.savemat(file := io.BytesIO(), {"x": CUTS, "note": "a"}, format="4")
    return file.getvalue()


def _tagged(*values):
    tags = b"".join(bytes(8) + b"\x02\x00\x01k" + bytes.fromhex(v) + b"\x01" for v in values)
    return struct.pack("<HBQQ", 0x5FF0, 1, 0, len(values)) + tags + CUTS.tobytes()


def _profiles(name, *texts):
    return Parser(partial(radar_profile, name), [text.encode() for text in texts])


_SETTINGS = profiles.Settings(), profiles.Settings("IWR6843", 60, tx_masks=(1, 4, 2))
_CODED = [ti_files.sdk_profile(radar_with(each)) for each in Waveform if each != "cascade"]
_CASCADE = ti_files.cascade_profile(radar_with(Waveform.CASCADE))
_LUA = """local t, n = {1, a = "x" .. 2, [3] = -0x1F}, ...
function t:f(...) for k, v in pairs(self) do n = #t % 2 end return ... end
for i = 1, 3 do while not io.read() do break end table.insert(t, t:f(i)) end
repeat local ok = pcall(function() error(unpack(t)) end) until partId ~= 1 or ok
"""
_DATAGRAMS = [files.udp(radars.datagram(at, b"\1" * 24)) for at in (0, 24, 48)]
_A_DICT, _A_VECTOR = "09 07 02 00 01 61 03 00 00 00 01 06", "0a 02 00 00 00 01 01 00 12 34"

PARSERS = {
    "message": Parser(wire_message, [message(CUTS), message(CUTS, CUTS[:, None], first_cell=3)]),
    "packets": Parser(packets, [b"".join(STEP.pack(at, 0, 20) for at in range(0, 200, 20))]),
    "capture": Parser(capture_file, [b"\1" * 64, radars.with_headers([(0, b"\1" * 40)])]),
    "pcap": Parser(network_capture, [files.pcap(_DATAGRAMS), files.pcapng(_DATAGRAMS)]),
    "mat": Parser(matlab_file, [_mat(compressed=False), _mat(compressed=True), _mat_4()]),
    "tags": Parser(tag_header, [_tagged(_A_DICT, _A_VECTOR), _tagged() + b"||" + CUTS.tobytes()]),
    "cfg": _profiles("radar.cfg", radars.CFG, profiles.LOW_POWER, *_CODED),
    "script": Parser(board_script, [(EXAMPLES / "room.cfg").read_bytes()]),
    "log": _profiles("a_LogFile.txt", *map(profiles.log, _SETTINGS)),
    "json": _profiles("a.mmwave.json", *map(profiles.mmwave_json, _SETTINGS), _CASCADE),
    "lua": _profiles("radar.lua", profiles.lua(_SETTINGS[0]), _LUA + profiles.lua(_SETTINGS[1])),
    "recording": Parser(recorded, [_recording()]),
    "configuration": Parser(
        configuration,
        [(EXAMPLES / f"{name}.toml").read_bytes() for name in ("thetamle", "gnuradio")],
    ),
    "key": Parser(key_file, [b'curve\n    secret-key = "' + b"01234" * 8 + b'"\n']),
}
