"""A radio's overflows, which GNU Radio marks only with tags."""

import itertools
import os
import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import oracle
from support.processes import PATIENCE_S, free_endpoint, wait_for
from thetamle.daemon.client import Subscriber
from thetamle.daemon.inputs.gnuradio import Framer
from thetamle.daemon.transport.events import Incident, Lost, Received

SHAPE, RATE_HZ, EPOCH_S = (2, 5, 2), 250e6, 1_800_000_000
SAMPLED = np.arange(2000).astype("<c8").reshape(-1, 2)

FLOWGRAPH = """
import sys, numpy as np, pmt
from gnuradio import blocks, gr, zeromq
samples, kept = np.load(sys.argv[2]), np.load(sys.argv[3])
tags = []
for item in np.flatnonzero(np.diff(kept, prepend=-9) != 1).tolist():
    seconds, fraction = divmod(0.9995 + kept[item] / 1e6, 1)
    time = pmt.make_tuple(pmt.from_uint64(1_800_000_000 + int(seconds)), pmt.from_double(fraction))
    for key, value in ("rx_time", time), ("rx_rate", pmt.from_double(1e6)):
        tags.append(gr.tag_utils.python_to_tag((item, pmt.intern(key), value, pmt.intern("usrp"))))
graph, join = gr.top_block(), blocks.streams_to_vector(8, 8)
for channel, column in enumerate(samples[kept].T):
    graph.connect(blocks.vector_source_c(column.tolist(), False, 1, tags), (join, channel))
graph.connect(join, zeromq.pub_sink(8, 8, sys.argv[1], 100, True, -1, ""))
print(flush=True)
input()
graph.run(300)
input()
"""


def tag(item, key, value):
    return struct.pack("<Q", item) + b"\2" + struct.pack(">H", len(key)) + key + value + b"\1"


def stamp(item, sampled, rate_hz=RATE_HZ, tagged_rate_hz=RATE_HZ):
    """The tags that say when the snapshot at this item was taken."""
    seconds, fraction = divmod(1 - 40 / rate_hz + sampled / rate_hz, 1)
    time = b"\x0c\0\0\0\2" + struct.pack(">BQBd", 0x0B, EPOCH_S + int(seconds), 4, fraction)
    rate = [tag(item, b"rx_rate", struct.pack(">Bd", 4, tagged_rate_hz))] if tagged_rate_hz else []
    return [tag(item, b"rx_time", time), *rate]


def messages(kept, cuts=(), vlen=2, stamped=None, **rates):
    """Of a radio that delivers these snapshots, and stamps the first and each after a gap."""
    kept = np.array(kept)
    stamped = np.flatnonzero(np.diff(kept, prepend=-9) != 1) if stamped is None else stamped
    items = SAMPLED[kept].ravel()[: 2 * len(kept) // vlen * vlen].reshape(-1, vlen)
    for first, last in itertools.pairwise(sorted({0, *cuts, len(items)})):
        places = {round(2 * n / vlen): kept[n] for n in stamped}
        tags = [t for at in places if first <= at < last for t in stamp(at, places[at], **rates)]
        header = struct.pack("<HBQQ", 0x5FF0, 1, first, len(tags))
        yield memoryview(header + b"".join(tags) + items[first:last].tobytes())


def framed(some_messages, vlen=2, sample_rate_hz=None):
    """The frames that are right, those that are shifted, those lost, and the incidents."""
    framer = Framer("a", SHAPE, vlen, sample_rate_hz)
    events = [*(event for each in some_messages for event in framer.add(each)), *framer.finish()]
    frames = [each.frame for each in events if isinstance(each, Received)]
    right = [
        f.seq for f in frames if np.array_equal(f.snapshots.ravel(), 20 * f.seq + np.arange(20))
    ]
    lost = [each.seq for each in events if isinstance(each, Lost)]
    incidents = [f"{each.reason}: {each.cause}" for each in events if isinstance(each, Incident)]
    return right, len(frames) - len(right), lost, incidents


def without(*gaps, end=100):
    return [n for n in range(end) if not any(first <= n < last for first, last in gaps)]


GAPS = st.lists(st.tuples(st.integers(1, 150), st.integers(1, 30)), max_size=3)


@given(GAPS, st.lists(st.integers(0, 100)), st.sampled_from([1, 2]))
def test_each_frame_is_whole_and_in_place_or_is_counted(gaps, cuts, vlen):
    kept = without(*[(first, first + size) for first, size in gaps], end=200)
    right, shifted, lost, incidents = framed(messages(kept, cuts, vlen), vlen)
    delivered = np.bincount(np.array(kept) // 10)
    assert (right, shifted) == (np.flatnonzero(delivered == 10).tolist(), 0)
    assert lost == np.flatnonzero((delivered > 0) & (delivered < 10)).tolist()
    steps = np.diff(kept)
    assert incidents == [
        f"overflow: rx_time shows that it lost {n - 1} samples" for n in steps[steps > 1]
    ]


def test_tags_that_mark_no_loss_change_nothing():
    assert framed(messages(range(40), stamped=[0, 7, 8, 33])) == ([0, 1, 2, 3], 0, [], [])


def test_lost_message_and_a_restart_keep_the_place():
    run = list(messages(without((13, 16), (44, 47)), cuts=[20, 30]))
    assert framed([run[0], run[2]])[:2] == ([0, 5, 6, 7, 8, 9], 0)
    assert framed([*run, *messages(range(20))])[:2] == ([0, 2, 3, 5, 6, 7, 8, 9, 0, 1], 0)


@pytest.mark.parametrize("tagged_rate_hz", [None, 4 * RATE_HZ], ids=["no rx_rate", "decimated"])
def test_the_front_ends_sample_rate_serves_where_the_tags_cannot(tagged_rate_hz):
    run = messages(without((13, 16), end=40), tagged_rate_hz=tagged_rate_hz)
    assert framed(run, sample_rate_hz=RATE_HZ)[:3] == ([0, 2, 3], 0, [1])


@pytest.mark.parametrize("burst", [5, 10], ids=["pulses", "frames"])
def test_radio_that_samples_in_bursts_is_not_realigned(burst):
    framer, kept = Framer("a", SHAPE, 2), [n for n in range(170) if n % 17 < burst]
    frames = [e.frame for m in messages(kept) for e in framer.add(m) if isinstance(e, Received)]
    assert len(frames) >= len(kept) // 10 - 1
    for frame in frames:
        assert np.array_equal(frame.snapshots.reshape(-1, 2), SAMPLED[kept][10 * frame.seq :][:10])


@pytest.mark.parametrize(
    ("run", "vlen", "cause"),
    [
        (list(messages(without((33, 36)), cuts=[20]))[1:], 2, "the first tag"),
        (messages(without((33, 36)), tagged_rate_hz=None), 2, "there is no rx_rate"),
        (messages(without((33, 46)), vlen=8), 8, "give or take 2"),
        (messages([*range(33), *range(20, 50)]), 2, "which is no overflow"),
        (messages(without((33, 99)), rate_hz=0.01), 2, "by +9900 s, which is no overflow"),
    ],
    ids=["late start", "no rate", "long items", "clock set back", "clock set on"],
)
def test_what_cannot_be_realigned_says_so(run, vlen, cause):
    (incident,) = framed(run, vlen)[3]
    assert (incident.startswith("unaligned"), cause in incident) == (True, True)


def test_real_flowgraph_keeps_an_echo_in_place_through_overflows(
    system_python, start_daemon, cleanup, tmp_path
):
    stream = np.concatenate([oracle.frame(seq, ranges=256, target=40) for seq in range(12)])
    np.save(tmp_path / "samples.npy", stream)
    np.save(tmp_path / "kept.npy", without((600, 707), (1400, 2100), end=len(stream)))
    address, files = free_endpoint(), (tmp_path / "samples.npy", tmp_path / "kept.npy")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": {"HOME": str(tmp_path)}}
    graph = cleanup(subprocess.Popen([*system_python, "-c", FLOWGRAPH, address, *files], **pipes))
    graph.stdout.readline()
    link = "input.kind=gnuradio", "input.shape=256,8", f"input.endpoint={address}"
    daemon = start_daemon(*link, "input.bind=false", "detector.pfa=1e-7")
    reader = cleanup(Subscriber(daemon.output_endpoint))
    with pytest.raises(TimeoutError):
        reader.receive(1)  # lets both subscriptions arrive
    os.write(graph.stdin.fileno(), b"\n")
    reports = [reader.receive(PATIENCE_S)[1] for _ in range(7)]
    assert [[each.cell for each in report.targets] for report in reports] == [[40]] * 7
    assert [report.seq for report in reports] == [0, 1, 3, 4, 9, 10, 11]
    wait_for(lambda: daemon.metric("frames_processed_total") == 7)
    assert daemon.metric("frames_dropped_total", reason="incomplete") == 3
    assert daemon.metric("frames_missing_total") == 2
    assert daemon.metric("incidents_total", reason="overflow") == 2
    assert daemon.logged("rx_time shows that it lost 107 samples")
    os.write(graph.stdin.fileno(), b"\n")
