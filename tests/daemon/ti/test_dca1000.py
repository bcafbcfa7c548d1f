"""From the capture card's packets to frames, and on to detections."""

import random
import socket
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import EXAMPLES, radars
from support.processes import PATIENCE_S, wait_for
from thetamle.daemon.client import Subscriber
from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.packets import Assembler, Packet
from thetamle.daemon.transport import datagrams
from thetamle.daemon.transport.events import Discarded, Lost, Received

EXAMPLE_CFG = EXAMPLES / "xwr1843.cfg"
LAYOUT = Layout(loops=2, slots=2, receivers=4, samples=64)  # 4,096 bytes: packets straddle frames
PAUSE = None


def capture(frames, seed=0):
    raw = random.Random(seed).randbytes(frames * LAYOUT.frame_bytes)
    return raw, radars.packets(raw)


def assemble(packets, *captures):
    """The frames given, the frames lost, and the packets discarded. No frame may be a mixture."""
    assembler, size = Assembler(LAYOUT, "a", live=False), LAYOUT.frame_bytes
    steps = (
        assembler.pause() if each is PAUSE else assembler.add(Packet(*each)) for each in packets
    )
    events = [*(event for step in steps for event in step), *assembler.finish()]
    frames = [event.frame for event in events if isinstance(event, Received)]
    for frame in frames:
        sent = [raw[frame.seq * size : (frame.seq + 1) * size] for raw in captures]
        assert LAYOUT.encode(frame.snapshots) in sent
    return (
        [frame.seq for frame in frames],
        [event.seq for event in events if isinstance(event, Lost)],
        sum(event.packets for event in events if isinstance(event, Discarded)),
    )


def test_frame_is_given_as_soon_as_its_last_byte_comes():
    assembler, (_, packets) = Assembler(LAYOUT, "a", live=False), capture(2)
    assert [len([*assembler.add(Packet(*each))]) for each in packets] == [0, 0, 1, 0, 0, 1]


def test_live_frame_has_the_time_of_its_first_packet_and_not_of_the_next_frames(monkeypatch):
    assembler, frames = Assembler(LAYOUT, "a", live=True), []
    for now_ns, packet in zip([10, 11, 20, 21, 22, 30], capture(3)[1], strict=False):
        monkeypatch.setattr(time, "time_ns", lambda now_ns=now_ns: now_ns)
        frames += [event.frame for event in assembler.add_all([Packet(*packet)])]
    assert [frame.time_ns for frame in frames] == [10, 20]


@pytest.mark.slow
@given(st.randoms(use_true_random=False), st.integers(1, 100))
def test_reordered_packets_lose_nothing(rng, spread):
    raw, packets = capture(100)
    shuffled = sorted(packets, key=lambda each: each[0] / 1456 + rng.uniform(0, spread))
    assert assemble(shuffled, raw) == (list(range(100)), [], 0)


@pytest.mark.parametrize(("gone", "touched"), [(0, [0]), (3, [1]), (5, [1, 2]), (281, [99])])
def test_lost_packet_costs_only_the_frames_it_touches(gone, touched):
    raw, packets = capture(100)
    del packets[gone]
    assert assemble(packets, raw) == ([n for n in range(100) if n not in touched], touched, 0)


def test_silence_releases_whole_frames_but_waits_for_a_tail():
    assembler, (_, packets) = Assembler(LAYOUT, "a", live=False), capture(3)
    assert not [event for each in packets[1:-1] for event in assembler.add(Packet(*each))]
    assert [type(event) for event in assembler.pause()] == [Lost, Received]
    assert [event.frame.seq for event in assembler.add(Packet(*packets[-1]))] == [2]


def test_silence_counts_a_last_frame_that_lacks_a_packet():
    assembler, (_, packets) = Assembler(LAYOUT, "a", live=False), capture(1)
    assert not [event for each in packets[::2] for event in assembler.add(Packet(*each))]
    assert [(type(event), event.seq) for event in assembler.pause()] == [(Lost, 0)]


def test_late_start_keeps_the_alignment():
    raw, packets = capture(400)
    assert assemble(packets[1000:], raw) == (list(range(356, 400)), [355], 0)


def test_long_outage_is_followed():
    raw, packets = capture(400)
    assert assemble(packets[:9] + packets[1000:], raw) == ([0, 1, 2, *range(356, 400)], [3, 355], 0)


def test_repeated_and_absurd_packets_are_counted_and_harmless():
    raw, packets = capture(10)
    noisy = [*packets[:5], packets[0], packets[4], (2**47, b"x" * 1456), *packets[5:]]
    assert assemble(noisy, raw) == (list(range(10)), [], 3)


@pytest.mark.parametrize("silence", ["none", "before", "after"])
@pytest.mark.parametrize(("first", "count"), [(0, 16), (1, 16), (50, 1), (50, 16), (90, 10)])
@pytest.mark.parametrize("place", [100, 113])
def test_repeated_packets_are_no_new_capture(place, first, count, silence):
    raw, packets = capture(40)
    run = packets[first : first + count]
    gaps = {"none": run, "before": [PAUSE, *run], "after": [*run, PAUSE]}[silence]
    is_a_short_replay = (place, first, silence) == (len(packets), 0, "before")
    again = list(range(5)) if is_a_short_replay else []
    given_frames, _, strays = assemble([*packets[:place], *gaps, *packets[place:]], raw)
    assert (given_frames, strays) == ([*range(40), *again], 0 if again else count)


def test_repeats_of_any_length_are_no_new_capture():
    raw, packets = capture(400)
    noisy = [*packets[:1000], *packets[1:1000], *packets[1000:]]
    assert assemble(noisy, raw) == (list(range(400)), [], 999)


def frames_touched(packets):
    ends = (end for offset, payload in packets for end in (offset, offset + len(payload) - 1))
    return sorted({end // LAYOUT.frame_bytes for end in ends})


@pytest.mark.parametrize(
    ("first", "count", "place"), [(0, 1, 500), (0, 20, 500), (50, 16, 500), (50, 200, 700)]
)
def test_packets_that_are_far_too_late_cost_their_frames_once(first, count, place):
    raw, packets = capture(400)
    late = packets[first : first + count]
    sent = [*packets[:first], *packets[first + count : place], *late, *packets[place:]]
    given_frames, lost, strays = assemble(sent, raw)
    assert given_frames == [n for n in range(400) if n not in frames_touched(late)]
    assert (lost, strays) == (sorted({*lost} & {*frames_touched(late)}), count)


def test_packets_that_are_far_too_early_cost_their_frames_once():
    raw, packets = capture(400)
    sent = [*packets[:50], *packets[700:740], *packets[50:700], *packets[740:]]
    whole = [n for n in range(400) if n not in frames_touched(packets[700:740])]
    assert assemble(sent, raw) == (whole, [248, 263], 40)


def test_late_packets_of_the_capture_before_do_not_bring_it_back():
    (old, before), (new, after) = capture(200, seed=1), capture(40, seed=2)
    sent = [*before, PAUSE, *after[:50], *before[-20:], *after[50:]]
    assert assemble(sent, old, new) == ([*range(200), *range(40)], [], 20)


@pytest.mark.parametrize("seed", [1, 2], ids=["the same samples", "other samples"])
@pytest.mark.parametrize("joined", [0, 900])
def test_capture_whose_start_an_outage_hid_is_followed(joined, seed):
    (old, before), (new, after) = capture(400, seed=1), capture(300, seed=seed)
    given_frames, _, strays = assemble([*before[joined:], PAUSE, *after[200:]], old, new)
    assert (given_frames[-229:], strays) == ([399, *range(72, 300)], 0)


@pytest.mark.parametrize("first", [0, 900], ids=["replayed", "after an outage"])
def test_slow_radar_is_followed_though_it_is_silent_after_each_frame(first):
    raw, packets = capture(400)
    slowly = [each for at in range(first, first + 30, 3) for each in (PAUSE, *packets[at : at + 3])]
    given_frames, _, strays = assemble([*packets[:45], *slowly], raw)
    assert (len(given_frames), strays) == (15 + 10, 0)


def test_frames_that_were_held_as_strays_keep_their_times(monkeypatch):
    assembler, frames, (_, packets) = Assembler(LAYOUT, "a", live=True), [], capture(400)
    for number in [0, *range(900, 1100)]:
        monkeypatch.setattr(time, "time_ns", lambda number=number: number)
        events = assembler.add(Packet(*packets[number]))
        frames += [event.frame for event in events if isinstance(event, Received)]
    assert [(each.seq, each.time_ns) for each in frames[:2]] == [(320, 900), (321, 903)]


@pytest.mark.parametrize("kept", [2, 4, 200])
@pytest.mark.parametrize("start", ["in order", "swapped", "lost"])
def test_restarted_capture_is_followed_and_never_mixed_with_the_old(kept, start):
    (old, before), (new, after) = capture(100, seed=1), capture(20, seed=2)
    after = {"in order": after, "swapped": [after[1], after[0], *after[2:]], "lost": after[1:]}[
        start
    ]
    given_frames, _, _ = assemble([*before[:kept], PAUSE, *after], old, new)
    assert given_frames[-19:] == list(range(1, 20))
    assert start == "lost" or given_frames[-20] == 0


@pytest.mark.parametrize(("frames", "between"), [(2, [PAUSE]), (20, [])])
def test_the_same_capture_twice_is_two(frames, between):
    raw, packets = capture(frames)
    assert assemble([*packets, *between, *packets], raw) == (list(range(frames)) * 2, [], 0)


@given(st.lists(st.tuples(st.integers(0, 9000) | st.integers(0, 2**48), st.integers(1, 5000))))
def test_any_packets_give_only_true_frames_and_the_stream_recovers(pieces):
    packets = radars.packets(bytes(20 * LAYOUT.frame_bytes))
    assembler = Assembler(LAYOUT, "a", live=False)
    noise = [event for at, size in pieces for event in assembler.add(Packet(at, bytes(size)))]
    assert all(not e.frame.snapshots.any() for e in noise if isinstance(e, Received))
    steps = [[*assembler.pause()], *([*assembler.add(Packet(*each))] for each in packets)]
    last = [e for step in [*steps, assembler.finish()] for e in step if isinstance(e, Received)]
    assert 19 in [each.frame.seq for each in last]


@pytest.fixture
def card(start_daemon, cleanup):
    """Starts a daemon, and returns it with its reports and a function that sends packets."""

    def card(cfg, *settings, **options):
        link = "input.kind=dca1000", "input.endpoint=udp://127.0.0.1:0"
        daemon = start_daemon(*link, f"frontend.mmwave_cfg={cfg}", *settings, **options)
        reader = cleanup(Subscriber(daemon.output_endpoint))
        sender = cleanup(socket.socket(type=socket.SOCK_DGRAM))
        address = "127.0.0.1", int(daemon.input_endpoint.rpartition(":")[2])
        time.sleep(0.3)  # a subscription takes a moment, and UDP has no way to ask again

        def send(packets):
            for number, packet in enumerate(packets):
                sender.sendto(
                    packet if isinstance(packet, bytes) else radars.datagram(*packet), address
                )
                time.sleep(0.004 * (number % 16 == 15))

        return daemon, reader, send

    return card


def test_real_recording_gives_its_movers_despite_reordering_and_loss(recordings, card):
    settings = "sector.centre_deg=0", "sector.half_width_deg=90", "window.guard=3"
    rules = "frontend.remove_static=true", "detector.pfa=1e-2", "detector.threshold=learned"
    daemon, reader, send = card(EXAMPLE_CFG, *settings, *rules)
    adc = np.load(recordings / "mmwave-adc.npy").reshape(128, 2, 4, 128)
    packets, rng = radars.packets(radars.lvds(adc) * 7), random.Random(0)
    inside_frame_2, across_4_and_5 = 900, 5 * 524_288 // 1456
    del packets[across_4_and_5], packets[inside_frame_2]
    send(
        packets[:361] + sorted(packets[361:], key=lambda each: each[0] / 1456 + rng.uniform(0, 40))
    )

    for seq in 0, 1, 3, 6:
        topic, report = reader.receive(PATIENCE_S)
        assert (topic, report.seq, report.tested) == ("dca1000", seq, 128 * 128)
        found = {
            (d.doppler, d.cell): (round(d.statistic, 4), round(d.angle_deg, 1))
            for d in report.detections
        }
        assert (found[7, 60], found[118, 60]) == ((0.8599, 6.2), (0.9683, -12.0))
    assert daemon.metric("frames_received_total") == 7
    assert daemon.metric("frames_dropped_total") == 3
    assert daemon.metric("frames_dropped_total", reason="incomplete") == 3
    assert daemon.metric("frames_missing_total") == daemon.metric("packets_dropped_total") == 0


def test_shipped_example_finds_the_three_movers_and_little_else(recordings, card):
    daemon, reader, send = card(EXAMPLE_CFG, config=EXAMPLES / "dca1000.toml")
    adc = np.load(recordings / "mmwave-adc.npy").reshape(128, 2, 4, 128)
    send(radars.packets(radars.lvds(adc) * 3))
    for _ in range(3):
        targets = reader.receive(PATIENCE_S)[1].targets
        angles = {(each.doppler, each.cell): each.angle_deg for each in targets}
        movers = [angles[place] for place in ((7, 60), (118, 60), (122, 61))]
        assert movers == pytest.approx([6.2, -12.0, -16], abs=1)
        assert sum(20 < each.doppler < 108 for each in targets) <= 1
    assert daemon.metric("frames_dropped_total") == 0


def test_targets_keep_their_signs_through_a_late_start_and_a_restart(card, tmp_path):
    (tmp_path / "a.cfg").write_text(radars.CFG)
    daemon, reader, send = card(tmp_path / "a.cfg", *radars.LOOKING, "input.topic=roof")
    first, second = (radars.lvds(radars.fmcw(seed)) for seed in (0, 1))
    send([b"short", *radars.packets(first * 3)[100:], *radars.packets(second)])
    for seq in 2, 0:
        topic, report = reader.receive(PATIENCE_S)
        assert (topic, report.seq) == ("roof", seq)
        radars.assert_finds_both(report.targets, "fmcw")
    wait_for(lambda: daemon.metric("window_resets_total", reason="restart") == 1)
    assert daemon.metric("frames_dropped_total", reason="incomplete") == 1
    assert daemon.metric("packets_dropped_total", reason="malformed") == 1


@given(
    st.lists(st.tuples(st.integers(0, 399), st.integers(-1, 399)), max_size=6), st.integers(1, 90)
)
def test_batch_of_packets_gives_what_they_give_one_by_one(edits, batch):
    """An edit puts another packet in a place, or none."""
    large = Layout(loops=16, slots=2, receivers=4, samples=64)
    sent = [Packet(*each) for each in capture(143)[1]]
    places = dict(enumerate(range(len(sent)))) | dict(edits)
    packets = [sent[each] for each in places.values() if each >= 0]
    singly, at_once = (Assembler(large, "a", live=False) for _ in range(2))

    def told(events):
        return [
            (e.frame.seq, e.frame.snapshots.tobytes()) if isinstance(e, Received) else e
            for e in events
        ]

    for some in (packets[at : at + batch] for at in range(0, len(packets), batch)):
        assert told(at_once.add_all(some)) == told(e for each in some for e in singly.add(each))
    assert told(at_once.finish()) == told(singly.finish())


@pytest.mark.parametrize(
    "receiver_of", [datagrams.receiver_of, lambda link: lambda: datagrams.one_by_one(link)]
)
def test_datagrams_come_whole_and_in_order_and_tell_their_senders_apart(cleanup, receiver_of):
    link, *senders = (cleanup(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3))
    link.bind(("127.0.0.1", 0))
    link.settimeout(0)
    receive, sent = receiver_of(link), [random.randbytes(n) for n in (1466, 0, 60_000, 3)]
    assert receive() == []
    for n, each in enumerate(sent):
        senders[n % 2].sendto(each, link.getsockname())
    got = []
    wait_for(lambda: got.extend(receive()) or len(got) == len(sent))
    data, names = zip(*got, strict=True)
    assert list(data) == sent
    assert names[0] == names[2] != names[1] == names[3]
