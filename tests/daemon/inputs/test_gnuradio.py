"""GNU Radio's ZMQ PUB Sink, both imitated byte by byte and real."""

import itertools
import json
import os
import struct
import subprocess

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from support import EXAMPLES, radars
from support.processes import PATIENCE_S, free_endpoint
from thetamle.daemon.client import Subscriber
from thetamle.daemon.inputs.gnuradio import Framer
from thetamle.daemon.transport.events import Discarded, Lost, Received

SHAPE = (5, 2)
STREAM = np.arange(1000).astype("<c8").reshape(-1, 2)
A_DICT = bytes.fromhex("09 07 02 00 01 61 03 00 00 00 01 06")
GNURADIO = ["input.kind=gnuradio", "input.shape=16,256,8", *radars.PULSED, *radars.LOOKING]

EVERY_KIND_OF_TAG = """
import sys, time, pmt
from gnuradio import blocks, gr, zeromq
values = [pmt.PMT_T, pmt.PMT_F, pmt.PMT_NIL, pmt.intern("µ"), pmt.from_long(5)]
values += [pmt.from_long(2**40), pmt.from_uint64(7), pmt.from_double(.5), pmt.from_complex(1j)]
values += [pmt.to_pmt({"a": 1, "b": {"c": 2.}}), pmt.cons(pmt.PMT_T, pmt.PMT_F)]
values += [pmt.make_vector(3, pmt.from_long(1)), pmt.make_tuple(pmt.from_uint64(1), pmt.PMT_T)]
for kind in "u8 s8 u16 s16 u32 s32 u64 s64 f32 f64 c32 c64".split():
    values.append(getattr(pmt, f"make_{kind}vector")(3, 1))
key = pmt.intern("k")
tags = [gr.tag_utils.python_to_tag((19 * n, key, each, key)) for n, each in enumerate(values)]
graph, sink = gr.top_block(), zeromq.pub_sink(8, 2, sys.argv[1], 100, True, -1, "")
graph.connect(blocks.vector_source_c(list(range(1000)), False, 2, tags), sink)
input()
graph.run(37)
input()
"""


def tagged(first, last, tags=()):
    listed = b"".join(
        struct.pack("<Q", first) + b"\x02\x00\x01k" + value + b"\x01" for value in tags
    )
    return struct.pack("<HBQQ", 0x5FF0, 1, first, len(tags)) + listed + STREAM[first:last].tobytes()


def framed(messages, vlen=2):
    """The frames given, the frames lost, and the causes of discarded messages."""
    framer = Framer("a", SHAPE, vlen)
    events = [*(e for each in messages for e in framer.add(memoryview(each))), *framer.finish()]
    frames = [event.frame for event in events if isinstance(event, Received)]
    assert all(np.array_equal(f.snapshots, STREAM[5 * f.seq : 5 * f.seq + 5]) for f in frames)
    return (
        [frame.seq for frame in frames],
        [event.seq for event in events if isinstance(event, Lost)],
        [event.cause for event in events if isinstance(event, Discarded)],
    )


@given(st.lists(st.integers(0, 100)), st.booleans())
def test_messages_may_have_any_length(cuts, with_tags):
    spans = itertools.pairwise(sorted([0, *cuts, 100]))
    messages = [
        tagged(a, b, [A_DICT] * (a % 3)) if with_tags else STREAM[a:b].tobytes() for a, b in spans
    ]
    assert framed(messages) == (list(range(20)), [], [])


@pytest.mark.parametrize(
    ("spans", "whole", "lost"),
    [
        ([(7, 20)], [2, 3], [1]),
        ([(0, 6), (8, 20)], [0, 2, 3], [1]),
        ([(0, 6), (17, 25)], [0, 4], [1, 3]),
        ([(0, 5), (15, 20)], [0, 3], []),
        ([(0, 12), (0, 5)], [0, 1, 0], [2]),
        ([(0, 3), (0, 5)], [0], [0]),
    ],
    ids=["late start", "loss in a frame", "loss across frames", "whole frames", "restart", "early"],
)
def test_offsets_find_loss_and_realign(spans, whole, lost):
    assert framed([tagged(*span) for span in spans]) == (whole, lost, [])


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (tagged(5, 10, [b"\x42"]), "unknown type 0x42"),
        (tagged(5, 10, [b"\x08\xff\xff\xff\xff"]), "tag"),
        (tagged(5, 5, [b"\x07" * 100_000]), "damaged or cut short"),
        (tagged(5, 5, [b"\x07" * 10**6]), "its tags hold over 524288 values"),
        (tagged(5, 10)[:10], "damaged or cut short"),
        (tagged(5, 10)[:-8], "not whole items of 16 bytes"),
        (tagged(2**63, 0), "impossibly large"),
    ],
    ids=range(7),
)
def test_bad_message_is_discarded_and_the_next_is_served(message, cause):
    whole, lost, (found,) = framed([tagged(0, 5), message, tagged(10, 15)])
    assert (whole, lost, cause in found) == ([0, 2], [], True)


@given(st.binary(max_size=60))
def test_any_bytes_for_a_tag_leave_later_frames_right(noise):
    header = struct.pack("<HBQQ", 0x5FF0, 1, 7, 1)
    assert framed([header + noise, tagged(15, 20)])[0] == [3]


@pytest.mark.parametrize("release", ["3.8", "3.10"])
@pytest.mark.parametrize("values", [[0.0] * 4, [0.0] * 3, [1.5, -2.0], [0.1] * 8])
@pytest.mark.parametrize("subtype", [8, 10], ids=["f32", "c32"])
def test_float_vector_in_a_tag_of_either_release(release, values, subtype):
    numbers = np.repeat(np.float32(values), 1 + (subtype == 10))
    body = numbers.astype(">f8" if release == "3.8" else ">f4").tobytes()
    vector = b"\x0a" + struct.pack(">BIBB", subtype, len(values), 1, 0) + body
    in_a_dict = b"\x09\x07\x02\x00\x01a" + vector + b"\x06"
    messages = tagged(0, 7, [vector]), tagged(7, 12, [in_a_dict]), tagged(12, 20, [vector, A_DICT])
    assert framed(messages) == ([0, 1, 2, 3], [], [])


def test_sample_that_looks_like_the_magic_number_is_a_sample():
    framer, samples = Framer("a", SHAPE, 2), bytes.fromhex("f05f013f") + b"\x3f" * 76
    events = [e for each in (bytes(80), samples) for e in framer.add(memoryview(each))]
    assert events[1].frame.snapshots.tobytes() == samples


def test_likely_mistakes_are_warned_of_once(caplog):
    framed([STREAM[n : n + 1].tobytes() for n in range(9)])
    assert len(caplog.messages) == 1
    assert "turn on the sink's Pass Tags" in caplog.messages[0]
    framer = Framer("a", SHAPE, 1)
    assert [[*framer.add(memoryview(tagged(n, n + 1)))] for n in range(3)]
    assert caplog.messages[1:] == [
        "'a': the sink's items seem to have 2 samples: set input.vlen to it"
    ]


@pytest.mark.parametrize("key", [[], [b"mast"]])
def test_targets_keep_their_signs_through_a_socket(start_daemon, cleanup, key):
    daemon = start_daemon(*GNURADIO)
    reader, sink = (
        cleanup(Subscriber(daemon.output_endpoint)),
        cleanup(zmq.Context()).socket(zmq.XPUB),
    )
    cleanup(sink).connect(daemon.input_endpoint)
    assert sink.poll(1000 * PATIENCE_S)
    for piece in np.array_split(
        np.concatenate([radars.pulsed(n) for n in range(9)]).reshape(-1, 8), 50
    ):
        sink.send_multipart([*key, piece.tobytes()])
    while (found := reader.receive(PATIENCE_S))[1].seq < 8:
        pass
    assert found[0] == ("mast" if key else "gnuradio")
    radars.assert_finds_both(found[1].targets, "pulsed")


@pytest.mark.long
@pytest.mark.parametrize(
    ("tags", "key", "per_item"),
    [(True, "", 1), (True, "mast", 100), (False, "", 4096), (False, "mast", 4096)],
)
def test_example_flowgraph_drives_the_daemon(
    system_python, start, cleanup, tmp_path, tags, key, per_item
):
    source = (EXAMPLES / "pulsed_array.grc").read_text()
    assert "pass_tags: 'True'" in source
    (tmp_path / "a.grc").write_text(source.replace("pass_tags: 'True'", f"pass_tags: '{tags}'"))
    home = {"HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    subprocess.run(
        ["grcc", "-o", tmp_path, tmp_path / "a.grc"], env=home, check=True, capture_output=True
    )
    address = free_endpoint()
    options = [f"--address={address}", f"--key={key}", f"--snapshots-per-item={per_item}"]
    flowgraph = cleanup(
        subprocess.Popen([*system_python, tmp_path / "pulsed_array.py", *options], env=home)
    )
    try:
        ports = ["output.endpoint=tcp://127.0.0.1:0", "http.listen=127.0.0.1:0"]
        settings = [
            f"--set={s}"
            for s in (*ports, f"input.endpoint={address}", f"input.vlen={8 * per_item}")
        ]
        daemon = start("run", "--config", EXAMPLES / "gnuradio.toml", *settings)
        output = daemon.wait_for_log(r"detections to (\S+),")[1]
        watch = start("watch", "--json", "--frames=3", f"--set=output.endpoint={output}")
        assert watch.wait() == 0
    finally:
        flowgraph.kill()
    for report in map(json.loads, watch.output.splitlines()):
        assert report["topic"] == (key or "gnuradio")
        radars.assert_finds_both(report["targets"], "pulsed")
    assert "set input.vlen" not in daemon.log


def test_real_sink_with_every_kind_of_tag(system_python, cleanup, tmp_path):
    inlet, address = cleanup(cleanup(zmq.Context()).socket(zmq.SUB)), free_endpoint()
    inlet.subscribe(b"")
    monitor = cleanup(inlet.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED))
    inlet.connect(address)
    command = [*system_python, "-c", EVERY_KIND_OF_TAG, address]
    graph = cleanup(subprocess.Popen(command, stdin=subprocess.PIPE, env={"HOME": str(tmp_path)}))
    assert monitor.poll(1000 * PATIENCE_S)
    inlet.poll(500)  # lets the subscription reach the sink
    os.write(graph.stdin.fileno(), b"\n")
    messages = []
    while inlet.poll(1000 if messages else 1000 * PATIENCE_S):
        messages.append(inlet.recv())
    os.write(graph.stdin.fileno(), b"\n")
    assert sum(struct.unpack_from("<Q", each, 11)[0] for each in messages) == 25
    assert framed(messages) == (list(range(100)), [], [])
