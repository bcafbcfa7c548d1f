import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import oracle
from support.wire import message
from thetamle.core.messages import (
    Detection,
    Frame,
    MessageError,
    Target,
    decode_frame,
    decode_report,
    encode_frame,
)

CUTS = oracle.frame(ranges=6, channels=4)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_frame_written_from_the_specification_is_read(dtype):
    data = oracle.clutter(np.random.default_rng(0), (2, 3, 6), 4).astype(dtype)
    cuts, secondary = data[:, :, 0], data[:, :, 1:]
    keys = {"seq": 2**64 - 1, "first_cell": 7, "time_ns": 10**18, "unknown": {"x": [1, None]}}
    frame = decode_frame(message(cuts, secondary, **keys))
    assert (frame.seq, frame.first_cell, frame.time_ns) == (2**64 - 1, 7, 10**18)
    assert np.array_equal(frame.snapshots, cuts)
    assert np.array_equal(frame.secondary, secondary)


def test_frame_is_written_as_specified():
    secondary = np.asfortranarray(np.stack([CUTS, 2 * CUTS], axis=1).astype(">c8"))
    assert msgpack.unpackb(encode_frame(Frame(3, CUTS, secondary, 5, 9), {"note": "x"})) == {
        "v": 1,
        "seq": 3,
        "time_ns": 9,
        "first_cell": 5,
        "dtype": "complex64",
        "shape": [6, 4],
        "snapshots": CUTS.astype("<c8").tobytes(),
        "secondary": secondary.astype("<c8").tobytes(),
        "note": "x",
    }


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "truncated"),
        (message(CUTS)[:-5], "truncated"),
        (message(CUTS) + b"\0", "trailing"),
        (msgpack.packb([1, 2]), "got `array`"),
        (b"\x82\xa1v\x01\xa1x" + b"\x91" * 100_000, "recursion"),
        (message(CUTS, v=2, shape="new"), "v = 2: this release reads version 1"),
        (message(CUTS, v=None), "missing required field `v`"),
        (message(CUTS, seq=None), "missing required field `seq`"),
        (message(CUTS, seq=-1), "`seq`"),
        (message(CUTS, seq=True), "`seq`"),
        (message(CUTS, time_ns=1.5), "`time_ns`"),
        (message(CUTS, first_cell=-1), "`first_cell`"),
        (message(CUTS, dtype="float32"), "dtype = 'float32': must be 'complex64' or 'complex128'"),
        (message(CUTS, shape=[24]), "`shape`"),
        (message(CUTS, shape=[0, 4]), r"`shape\[0\]`"),
        (message(CUTS, shape=[1, 257]), "must end in 1 to 256 channels"),
        (message(CUTS, shape=[2**62, 2**62, 4]), "snapshots has 192 bytes"),
        (message(CUTS, b"12345"), "secondary has 5 bytes: must be a multiple of 192"),
        (message(CUTS, "text"), "`secondary`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_malformed_frame_names_its_cause(payload, cause):
    with pytest.raises(MessageError, match=cause):
        decode_frame(payload)


@pytest.mark.slow
@settings(max_examples=1000)
@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 255)), min_size=1, max_size=4))
def test_damaged_frame_is_refused_or_read_whole(damage):
    payload = bytearray(message(CUTS))
    for position, value in damage:
        payload[position] = value
    with contextlib.suppress(MessageError):
        assert decode_frame(bytes(payload)).snapshots.nbytes == CUTS.nbytes


def test_report_without_the_optional_keys_is_read():
    detection = {"cell": 1, "doppler": 2, "statistic": 0.9, "threshold": 0.8}
    detection |= {"phase_rad": 1.0, "angle_deg": 18.6, "snr_db": 9.0}
    lists = {"detections": [detection], "targets": [detection | {"size": 3}]}
    report = decode_report(msgpack.packb({"v": 1, "seq": 0, "time_ns": None, "tested": 9} | lists))
    assert report.detections == [Detection(*detection.values(), p_value=None, sector=None)]
    assert report.targets == [Target(*detection.values(), 3)]
