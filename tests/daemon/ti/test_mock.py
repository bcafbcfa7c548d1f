"""The mock board and card, held to an independent client and to a real card's replies."""

import itertools
import socket
import struct

import dpkt
import numpy as np
import pytest
import serial
from xwr.capture import DCA1000EVM
from xwr.radar import AWR1843

from support import EXAMPLES
from support.mock_radar import mock_radar
from support.processes import PATIENCE_S, Command, free_endpoint, overriding, thetamle
from thetamle.daemon.ti.dca1000 import udp_address
from thetamle.daemon.ti.mock.firmware import Firmware

PAYLOADS = {3: "01 02 01 02 03 1e", 11: "be 05 71 02 00 00", 4: "00" * 18}
ROOM = [line for line in (EXAMPLES / "room.cfg").read_text().splitlines() if line[:1].isalpha()]


def request(code):
    payload = bytes.fromhex(PAYLOADS.get(code, ""))
    return struct.pack("<3H", 0xA55A, code, len(payload)) + payload + b"\xaa\xee"


def captured(path):
    with path.open("rb") as file:
        frames = [dpkt.ethernet.Ethernet(raw) for _, raw in dpkt.pcap.UniversalReader(file)]
    return [frame.data.data.data for frame in frames]


def counting(profile):
    """Each sample spells its own place, and the frame's number."""
    loop, sample, channel = np.indices(profile.layout.shape)
    return lambda seq: (100 * loop + channel) + 1j * (100 * sample + seq % 100)


@pytest.fixture
def udp(cleanup):
    def bound():
        link = cleanup(socket.socket(type=socket.SOCK_DGRAM))
        link.bind(("127.0.0.1", 0))
        link.settimeout(PATIENCE_S)
        return link

    return bound


def test_replies_are_a_real_cards_and_leave_from_another_port(recordings, udp):
    real, host = captured(recordings / "dca1000-replies.pcap"), udp()
    assert len(real) == 10
    with mock_radar() as mock:
        for expected in real:
            host.sendto(request(expected[2]), udp_address(mock.card))
            reply, sender = host.recvfrom(64)
            assert reply == expected
            assert sender != udp_address(mock.card)


@pytest.mark.slow
def test_a_short_capture_ends_as_a_real_cards_does(recordings, udp):
    """Full packets at once, and after a silence the rest, with `recording complete`."""
    real, host, data = captured(recordings / "dca1000-frame.pcap"), udp(), udp()
    packets = [each for each in real if len(each) > 8]
    changed = {"frameCfg": "frameCfg 0 1 4 1 100 1 0"}  # one frame of 16,384 bytes
    with mock_radar(counting, sends_to="udp://{}:{}".format(*data.getsockname())) as mock:
        for code in 3, 11, 5:
            host.sendto(request(code), udp_address(mock.card))
            host.recv(64)
        with serial.Serial(mock.serial, timeout=PATIENCE_S) as port:
            for line in ROOM:
                port.write(f"{changed.get(line.split()[0], line)}\n".encode())
                assert b"Done" in port.read_until(b":/>")
        sent = [data.recv(2048) for _ in packets]
        assert [(each[:10], len(each)) for each in sent] == [
            (each[:10], len(each)) for each in packets
        ]
        assert host.recv(64) == [each for each in real if len(each) == 8][-1]


def test_xwr_starts_the_mock_and_gets_the_frames_of_its_own_profile():
    port, data = (udp_address(free_endpoint("udp"))[1] for _ in range(2))
    # xwr uses one port number for both ends.
    with mock_radar(
        counting, card=f"udp://127.0.0.2:{port}", sends_to=f"udp://127.0.0.1:{data}"
    ) as mock:
        card = DCA1000EVM("127.0.0.1", "127.0.0.2", data, port, timeout=10.0)
        board = AWR1843(port=mock.serial)
        card.setup()
        assert card.read_fpga_version() == (2, 8, False)
        board.setup(adc_samples=64, frame_length=16, frame_period=50.0)
        card.start()
        board.start()
        frames = list(itertools.islice(card.stream((16, 3, 4, 128)), 3))
        board.stop()
        card.stop()
        card.config_socket.close()
        card.data_socket.close()
        assert mock.firmware.state.name == "STOPPED"
    for seq, frame in enumerate(frames):
        assert frame.complete
        # On two lanes with the sample swap, the words are Q Q I I.
        words = np.frombuffer(frame.data, "<i2").reshape(16, 12, 32, 2, 2)
        loop, channel, sample = np.indices((16, 12, 64))
        assert (words[..., 1, :].reshape(16, 12, 64) == 100 * loop + channel).all()
        assert (words[..., 0, :].reshape(16, 12, 64) == 100 * sample + seq).all()


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([""], []),
        (["% a comment"], ["Skipped"]),
        (["adcCfg 2"], ["Error: Invalid usage of the CLI command", "Error -1"]),
        (["adcCfg\t2\t1"], ["'adcCfg\t2\t1' is not recognized as a CLI command"]),
        (["sensorStop"], ["Ignored: Sensor is already stopped", "Done"]),
        (["sensorStart"], ["Error: Full configuration", "Error -1"]),
        (ROOM, ["Debug: Init Calibration Status", "Done"]),
        ([*ROOM, "sensorStart"], ["Ignored: Sensor is already started", "Done"]),
        ([*ROOM, "adcCfg 2 1"], ["Ignored: This command is not allowed", "Done"]),
        ([*ROOM, "queryDemoStatus"], ["Sensor State: 2", "Data port", "Done"]),
        ([*ROOM, "sensorStop", "sensorStart 0"], ["Done"]),
        ([*ROOM, "sensorStop", "channelCfg 15 5 0", "sensorStart"], ["Exception: "]),
    ],
)
def test_firmware_answers_as_the_sdks_does(lines, words):
    firmware = Firmware("xWR18xx")
    answer = [firmware.answer(line) for line in lines][-1]
    assert [said[: len(start)] for said, start in zip(answer, words, strict=True)] == words


@pytest.mark.slow
def test_a_profile_with_streaming_off_sends_nothing_and_the_card_says_so(udp, monkeypatch):
    monkeypatch.setattr("thetamle.daemon.ti.mock.card._NO_DATA_S", 1.0)
    host, data = udp(), udp()
    with mock_radar(counting, sends_to="udp://{}:{}".format(*data.getsockname())) as mock:
        for code in 3, 5:
            host.sendto(request(code), udp_address(mock.card))
            host.recv(64)
        with serial.Serial(mock.serial, timeout=PATIENCE_S) as port:
            for line in ROOM:
                port.write(line.replace("-1 0 1 0", "-1 0 0 0").encode() + b"\n")
                assert port.read_until(b":/>").endswith(b"Done\n\rmmwDemo:/>")
        assert host.recv(64) == bytes.fromhex("5a a5 0a 00 01 00 aa ee")
        data.setblocking(False)
        with pytest.raises(BlockingIOError):
            data.recv(2048)


def test_simulate_serves_the_mock_under_the_configured_names(tmp_path, cleanup):
    port = tmp_path / "board"
    addresses = f"control.card={free_endpoint('udp')}", f"input.endpoint={free_endpoint('udp')}"
    options = "--config", EXAMPLES / "mock.toml", *overriding(f"control.serial={port}", *addresses)
    killed = cleanup(Command("simulate", "--mmwave", *options))
    killed.wait_for_log("ready")
    killed.process.kill()
    killed.wait()
    mock = cleanup(Command("simulate", "--mmwave", *options))  # in spite of the link that is left
    mock.wait_for_log("ready")
    elsewhere = f"--set=control.card={free_endpoint('udp')}"
    assert "is another running?" in thetamle("simulate", "--mmwave", *options, elsewhere).stderr
    done = thetamle("record", tmp_path / "room.rec", "--frames", 3, *options)
    assert "recorded 3 frames" in done.stderr
    assert "sensorStop → Done" in mock.log
    mock.process.terminate()
    assert mock.wait() == 0
    assert not port.is_symlink()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--mmwave", "--set=control.card=", "--set=control.serial="], "needs control.serial"),
        (["--mmwave", "--set=control.serial={file}"], "cannot be made a link"),
        (["--mmwave", "--cells", "5"], "--cells: cannot go with --mmwave"),
        (["--fault", "stall"], "--fault: needs --mmwave"),
    ],
)
def test_simulate_refuses_a_mock_that_cannot_be(arguments, complaint, tmp_path):
    (file := tmp_path / "kept").write_text("kept")
    options = "--config", EXAMPLES / "mock.toml", f"--set=control.card={free_endpoint('udp')}"
    done = thetamle("simulate", *options, *(each.format(file=file) for each in arguments))
    assert (done.returncode, file.read_text()) == (2, "kept")
    assert complaint in done.stderr


def test_demo_goes_from_the_dialogue_to_two_people_walking():
    done = thetamle("demo", "--mmwave", "--frames", 15, check=True)
    dialogue = ["flushCfg → Done", "sensorStart →", "the radar is running", "sensorStop → Done"]
    places = [done.stderr.index(each) for each in dialogue]
    assert places == sorted(places)
    rows = [row for row in demo_rows(done) if float(row["power_db"]) > 20]
    courses = {(r["id"], float(r["angle_deg"]) > 0, float(r["velocity_mps"]) > 0) for r in rows}
    # One goes away on the right and one nears on the left, each under one number.
    assert sorted(course[1:] for course in courses) == [(False, False), (True, True)]


def demo_rows(done):
    _, heading, *lines = done.stdout.splitlines()
    return [dict(zip(heading.split(), line.split(), strict=True)) for line in lines]


@pytest.mark.slow
def test_demo_lists_ghosts_or_targets_on_request():
    demo, no_tracks = ("demo", "--mmwave", "--frames=15"), "--set=tracks.enabled=false"
    rows = demo_rows(thetamle(*demo, "--ghosts", check=True))
    assert any(row["ghost_of"] != "-" and float(row["x_m"]) > 2.5 for row in rows)
    assert "p_value" in demo_rows(thetamle(*demo, no_tracks, check=True))[0]
    assert "needs tracks.enabled" in thetamle(*demo, no_tracks, "--ghosts").stderr
    assert "needs --mmwave" in thetamle("demo", "--ghosts").stderr
