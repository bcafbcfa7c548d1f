"""[control]: what is sent to the card and the board, each failure, and the recovery."""

import os
import re
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
import serial

from support import EXAMPLES
from support.mock_radar import mock_radar
from support.processes import (
    PATIENCE_S,
    Command,
    Daemon,
    free_endpoint,
    get,
    overriding,
    thetamle,
    wait_for,
)
from thetamle.core.checks import SettingError
from thetamle.daemon.client import Subscriber
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.inputs.controlled import BackOff
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.control.board import Board
from thetamle.daemon.ti.control.card import Card, Code
from thetamle.daemon.ti.control.limits import beyond_limits
from thetamle.daemon.ti.control.radar import Radar
from thetamle.daemon.ti.control.script import read_script
from thetamle.daemon.ti.control.steps import ControlError
from thetamle.daemon.ti.dca1000 import udp_address
from thetamle.daemon.ti.mock.card import MockCard
from thetamle.daemon.ti.mock.firmware import Firmware, MockFault, State
from thetamle.daemon.ti.profile import read_profile

CONFIG, ROOM = EXAMPLES / "mock.toml", (EXAMPLES / "room.cfg").read_text()
FRAME = "frameCfg 0 2 64 0 100 1 0"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="radar.cfg"):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return save


@pytest.fixture
def heard(monkeypatch):
    """All that the mock is sent, in order: the card's requests in hexadecimal, and the lines."""
    both, obey, answer = [], MockCard._obey, Firmware.answer  # noqa: SLF001

    def obeying(card, code, payload):
        both.append(bytes([code]).hex() + payload.hex())
        return obey(card, code, payload)

    def answering(firmware, line, fault):
        both.extend([line] if line else [])
        return answer(firmware, line, fault)

    monkeypatch.setattr(MockCard, "_obey", obeying)
    monkeypatch.setattr(Firmware, "answer", answering)
    return both


def check(mock, *settings):
    return thetamle(
        "check", "--seconds=1", "--config", CONFIG, *overriding(*mock.settings, *settings)
    )


def test_a_stock_profile_is_started_and_stopped_in_order(recordings, heard):
    stock = recordings / "profiles" / "246_profile_3d.cfg"
    with mock_radar() as mock:
        done = check(mock, f"frontend.mmwave_cfg={stock}")
    assert re.search(r"32\D+256\D+12", done.stdout), done.stdout
    assert "`lvdsStreamCfg -1 0 1 0` is sent for `lvdsStreamCfg -1 0 0 0`" in done.stderr
    lines = [each for each in stock.read_text().splitlines() if each[:1].isalpha()]
    lines[lines.index("guiMonitor -1 1 1 1 0 0 1")] = "guiMonitor -1 0 0 0 0 0 0"
    assert heard == [
        *("09", "0e", "06", "02", "01", "0301020102031e", "09", "0bbe05350c0000"),
        *("sensorStop", "version"),
        *(each.replace("StreamCfg -1 0 0 0", "StreamCfg -1 0 1 0") for each in lines[1:-1]),
        *("05", "sensorStart", "sensorStop", "06"),
    ]


def test_without_control_nothing_is_sent(heard):
    with mock_radar() as mock:
        done = check(mock, "control.serial=", "control.card=")
    assert ("Nothing arrived" in done.stdout, heard) == (True, [])


def test_checking_the_configuration_alone_leaves_the_ports_to_the_daemon():
    done = thetamle("check", "--seconds=0", "--config", CONFIG, "--set=control.serial=/no/such")
    assert done.returncode == 0


@pytest.mark.parametrize(
    ("fault", "step", "words", "cure"),
    [
        (MockFault.SILENT_CARD, "sending PING to the card", "no reply in 3 s", "simulate --mmwave"),
        (MockFault.SILENT_BOARD, "looking for the board's prompt", "no reply in 5 s", "functional"),
        (MockFault.REFUSED_LINE, "room.cfg, line 10) to the board", "Invalid usage", "user guide"),
        (MockFault.IGNORED_LINE, "sending `channelCfg 15 7 0`", "Ignored: This", "off and on"),
    ],
)
def test_each_failure_names_its_step_the_words_and_the_cure(fault, step, words, cure):
    with mock_radar(fault=fault) as mock:
        done = check(mock)
        assert mock.firmware.state is not State.RUNNING
    error = done.stderr.splitlines()[-1]
    assert (done.returncode, error[:7]) == (1, "error: ")
    assert error.index(step) < error.index(words) < error.index(cure)


@pytest.mark.long
def test_samples_that_go_elsewhere_blame_the_endpoint():
    with mock_radar() as mock:
        done = check(mock, f"input.endpoint={free_endpoint('udp')}")
        assert mock.firmware.state is State.STOPPED
    assert re.search("nothing came in 12 s.* the mock.* same configuration", done.stderr)
    assert "192.168" not in done.stderr


@pytest.mark.parametrize("command", [["run"], ["check"], ["record", "never.rec"]])
def test_a_missing_port_is_named(command, tmp_path):
    free = "output.endpoint=tcp://127.0.0.1:0", "http.listen=127.0.0.1:0"
    settings = f"control.serial={tmp_path / 'ttyACM9'}", "input.endpoint=udp://127.0.0.1:0", *free
    done = thetamle(*command, "--config", CONFIG, *overriding(*settings), cwd=tmp_path)
    assert done.returncode == 1
    assert "ttyACM9: there is no such port" in done.stderr
    assert ("thetamle simulate --mmwave" in done.stderr, "plugged" in done.stderr) == (True, False)


def test_real_hardware_gets_its_own_cures(tmp_path, monkeypatch):
    with pytest.raises(ControlError, match=r"no such port\. Is the board plugged in"):
        Board(str(tmp_path / "ttyACM9"))
    monkeypatch.setattr("thetamle.daemon.ti.control.card.is_local", lambda _: False)
    monkeypatch.setattr("thetamle.daemon.ti.control.card._TIMEOUT_S", 0.1)
    with closing(Card(free_endpoint("udp"))) as card, pytest.raises(ControlError, match=r"SW2\.5"):
        card.find(threading.Event())


def test_a_port_in_use_is_named_and_its_radar_left_alone(heard):
    with mock_radar() as mock, serial.Serial(mock.serial, exclusive=True):
        done = check(mock)
    assert f"serial port {mock.serial}: it is in use. Close the program" in done.stderr
    assert (done.returncode, heard) == (1, [])


def test_a_control_port_in_use_is_named():
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", 0))
        with pytest.raises(ControlError, match=r"in use\. Stop the other program"):
            Card(f"udp://127.0.0.2:{other.getsockname()[1]}")


def test_a_file_is_no_serial_port(saved):
    with pytest.raises(ControlError, match=r"opening the serial port .*Could not configure"):
        Board(str(saved("")))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("calibData", "trackingCfg", 'is not recognized as a CLI command". The profile is for'),
        ("adcbufCfg -1 0 1 1 1", "", "Error -1'. The firmware needs a line"),
    ],
)
def test_a_profile_for_other_firmware_is_explained(saved, old, new, complaint):
    with mock_radar() as mock:
        done = check(mock, f"frontend.mmwave_cfg={saved(ROOM.replace(old, new))}")
    assert complaint in done.stderr


@pytest.mark.parametrize(
    ("real", "configured", "complaint"),
    [
        ("xwr1843-aop", "xwr1843", "so set array.board = 'xwr1843-aop'"),
        ("xwr1843", "xwr1843-aop", "with no AOP"),
        ("xwr1843-aop", "xwr1843-aop", None),
    ],
)
def test_check_marks_a_board_that_is_not_the_configured_one(real, configured, complaint):
    with mock_radar(board=real) as mock:
        done = check(mock, f"array.board={configured}")
    marked = re.findall(r"^! Radar .*", done.stdout, re.MULTILINE)
    assert "Stream" in done.stdout
    assert [complaint in each for each in marked] == [True] * bool(complaint)


@pytest.mark.long
def test_check_says_that_a_radar_stopped_and_does_not_blame_the_profile():
    with mock_radar(fault=MockFault.STALL) as mock:
        settings = overriding(*mock.settings, "input.silence_s=0.5")
        done = thetamle("check", "--seconds=7", "--config", CONFIG, *settings)
    assert "! Radar         the radar stopped" in done.stdout
    assert "Frame rate" not in done.stdout


def test_packets_of_a_radar_that_was_left_running_are_no_loss(cleanup, tmp_path):
    mock = cleanup(mock_radar())
    with Daemon(*mock.settings, config=CONFIG) as killed:
        killed.ready()
    assert mock.firmware.state is State.RUNNING
    host, port = udp_address(mock.settings[1].partition("=")[2])
    options = "--frames=2", "--config", CONFIG, *overriding(*mock.settings)
    recorder = cleanup(Command("record", tmp_path / "room.rec", *options))
    wait_for(lambda: mock.firmware.state is State.NEW)  # the reset; a last packet is on its way
    with socket.socket(type=socket.SOCK_DGRAM) as late:
        late.sendto(bytes(1466), (host, port))
    assert recorder.wait() == 0
    assert ("left running" in recorder.log, "stray" in recorder.log) == (True, False)


def test_replies_are_matched_by_code_and_only_a_ping_is_repeated():
    replies = {  # to each request in turn
        0: [],
        1: ["ff", "5a a5 0a 00 80 00 aa ee", "5a a5 09 00 00 00 aa ee"],
        2: ["5a a5 09 00 00 00 aa ee", "5a a5 0e 00 02 04 aa ee"],
        3: ["5a a5 06 00 01 00 aa ee"],
        4: ["5a a5 02 00 01 00 aa ee"],
    }
    with socket.socket(type=socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        far.settimeout(PATIENCE_S)

        def serve():
            for texts in replies.values():
                _, host = far.recvfrom(64)
                for text in texts:
                    far.sendto(bytes.fromhex(text), host)

        (serving := threading.Thread(target=serve)).start()
        card = Card("udp://{}:{}".format(*far.getsockname()))
        assert card.find(threading.Event()) == "2.8"
        assert (card.take_faults(), card.take_faults()) == (["its memory is full"], [])
        with pytest.raises(ControlError, match=r"RESET_RADAR .* refused, with status 1"):
            card.reset(threading.Event())
        serving.join()
        card.close()


@pytest.mark.long
def test_the_daemon_restarts_a_radar_that_stops_in_mid_stream(cleanup):
    mock = cleanup(mock_radar(fault=MockFault.STALL))
    daemon = cleanup(Daemon(*mock.settings, "input.silence_s=0.5", config=CONFIG)).ready()
    reader = cleanup(Subscriber(daemon.output_endpoint))
    daemon.wait_for_log("the radar stopped: .* Restart 1 comes now")
    daemon.wait_for_log("the radar runs again")
    # The second time, it also refuses to start for a while.
    daemon.wait_for_log("the radar stopped: .* Restart 2 comes in 1 s")
    mock.fault = MockFault.REFUSED_LINE
    daemon.wait_for_log("would not start: .*Invalid usage.* Restart 3 comes in 2 s")
    assert get(f"{daemon.url}/readyz")[0] == 503
    mock.fault = None
    while (report := reader.receive(PATIENCE_S)[1]).seq < 25:  # more than a stalling run gives
        pass
    assert report.targets
    assert get(f"{daemon.url}/readyz")[0] == 200
    counts = [daemon.metric("incidents_total", reason=f"radar_{r}") for r in ("restart", "failed")]
    assert counts == [2, 1]
    daemon.process.terminate()
    assert (daemon.wait(), mock.firmware.state) == (0, State.STOPPED)
    assert daemon.log.count("the radar runs again") == 2


def test_back_off_doubles_to_a_limit_and_ends_with_a_steady_run():
    back_off = BackOff()
    waits_s = [back_off.after(ran_s) for ran_s in [5] * 8 + [60, 5]]
    assert waits_s == [0, 1, 2, 4, 8, 16, 30, 30, 0, 1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_stops_the_radar(number, tmp_path, cleanup, heard):
    mock = cleanup(mock_radar())
    options = "--config", CONFIG, *overriding(*mock.settings)
    recorder = cleanup(Command("record", tmp_path / "room.rec", *options))
    recorder.wait_for_log("recording frames")
    os.kill(recorder.process.pid, number)
    recorder.wait()
    assert heard[-2:] == ["sensorStop", "06"]


def test_a_board_that_will_not_stop_is_reset_through_the_card(cleanup, heard):
    mock = cleanup(mock_radar())
    daemon = cleanup(Daemon(*mock.settings, config=CONFIG)).ready()
    mock.fault = MockFault.SILENT_BOARD
    daemon.process.terminate()
    assert (daemon.wait(), heard[-2:], mock.firmware.state) == (0, ["02", "06"], State.NEW)


def test_a_stop_in_the_middle_of_the_start_is_no_failure(cleanup, heard):
    mock = cleanup(mock_radar(fault=MockFault.SILENT_BOARD))
    daemon = cleanup(Daemon(*mock.settings, config=CONFIG))
    wait_for(lambda: any(each.startswith("0b") for each in heard))
    daemon.process.terminate()
    assert (daemon.wait(), "05" in heard, "ready" in daemon.log) == (0, False, False)


def test_a_script_is_plain_whatever_the_files_style(saved):
    plain = read_script(saved(ROOM))
    styled = "\ufeff# a note\n// another\n" + ROOM.replace(
        "adcCfg 2 1", " adcCfg\t2  1 % 16 bits é"
    )
    script = read_script(saved(styled.replace("\n", "\r\n")))
    assert [each.text for each in script.lines] == [each.text for each in plain.lines]
    assert script.changes == plain.changes == ()


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("lvdsStreamCfg -1 0 1 0", "", "is added"),
        ("lvdsStreamCfg -1 0 1 0", "lvdsStreamCfg -1 1 1 1", "to turn streaming on"),
        (FRAME, "frameCfg 0 2 64 50 100 1 0", "to run until stopped"),
    ],
)
def test_a_script_streams_without_end(saved, old, new, change):
    script, plain = read_script(saved(ROOM.replace(old, new))), read_script(saved(ROOM))
    assert sorted(each.text for each in script.lines) == sorted(each.text for each in plain.lines)
    assert [change in each for each in script.changes] == [True]


@pytest.mark.parametrize(("period_ms", "delay_us"), [(100, 25), (15, 10), (10, 5), (4.5, 5)])
def test_the_packet_delay_fits_the_rate(saved, period_ms, delay_us):
    text = ROOM.replace(FRAME, f"frameCfg 0 2 64 0 {period_ms} 1 0")
    text = text.replace("7 7 60 0 0 40 1 128 2500", "3 4 20 0 0 40 1 128 10000")
    assert read_script(saved(text)).delay_us == delay_us


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (FRAME, "frameCfg 0 2 64 0 4 1 0", "786 Mbit/s, .* carries 706: .* over 4.5 ms"),
        (ROOM, "", "has no channelCfg line"),
        (FRAME, "frameCfg 0 2 64 0 2000 1 0", "a frame every 2 s"),
        ("calibData 0 0 0", "calibData" + " 0" * 130, "line 31: must be up to 255"),
        ("clutterRemoval -1", "clutterRemoval −1", "line 26: .* ASCII"),
    ],
)
def test_a_profile_that_cannot_stream_is_refused_with_the_settings(saved, old, new, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load_config(CONFIG, [f"frontend.mmwave_cfg={saved(ROOM.replace(old, new))}"])


def test_a_studio_file_cannot_be_sent(recordings):
    log = next((recordings / "profiles").glob("*LogFile.txt"))
    with pytest.raises(ConfigError, match=r"is mmWave Studio's, and \[control\] can send only"):
        read_script(log)


def test_every_real_cfg_that_can_be_decoded_can_be_sent(recordings):
    sent = 0
    for path in sorted((recordings / "profiles").iterdir()):
        try:
            script = read_script(path)
        except ConfigError as error:
            assert str(path) in str(error)  # noqa: PT017
            continue
        sent += 1
        assert "lvdsStreamCfg -1 0 1 0" in [each.text for each in script.lines]
        assert not [each for each in script.lines if each.text.startswith(("sensorSt", "%"))]
    assert sent > 100


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [
        ("control.card=", "control.card.*must be udp://HOST:PORT"),
        ("control.card=127.0.0.1:4096", "control.card.*must be udp://HOST:PORT"),
        ("control.card=udp://0.0.0.0:4096", "control.card.*must be udp://HOST:PORT"),
        ("control.serial=", "control.serial.*command port"),
        ("control.card=udp://192.0.2.1:4096", "input.endpoint.*is on loopback"),
        ("input.kind=zmq input.endpoint=tcp://127.0.0.1:1", "input.kind.*with .control."),
    ],
)
def test_settings_that_cannot_work_are_refused(setting, complaint):
    with pytest.raises(SettingError, match=complaint):
        load_config(CONFIG, setting.split())


def test_init_takes_a_stock_profile_when_it_is_to_be_sent(recordings, tmp_path):
    control = overriding("control.serial=/dev/ttyACM0", "control.card=udp://192.168.33.180:4096")
    stock, out = recordings / "profiles" / "246_profile_3d.cfg", tmp_path / "radar.toml"
    thetamle("init", stock, "--board", "xwr1843", "--out", out, *control, check=True)
    assert udp_address(load_config(out).input.endpoint) == ("192.168.33.30", 4098)


@pytest.mark.parametrize(
    ("real", "configured", "complaint"),
    [
        ("xwr6843-ods", "xwr6843-ods", None),
        ("xwr6843-aop", "xwr6843-aop", None),
        ("xwr6843-ods", "xwr6843-aop", "array.board = 'xwr6843-ods'"),
        ("xwr6843-aop", "xwr6843-ods", "array.board = 'xwr6843-aop'"),
    ],
)
@pytest.mark.slow
def test_the_silicon_tells_an_ods_from_an_aop(saved, real, configured, complaint):
    script = read_script(saved(ROOM.replace("profileCfg 0 77", "profileCfg 0 60")))
    with mock_radar(board=real) as mock:
        assert "xWR68xx_AOP" in mock.firmware.answer("version")[0]  # as both firmwares say
        with closing(Radar(mock.serial, mock.card, script, configured)) as radar:
            radar.prepare(threading.Event())
    assert complaint in radar.doubt if complaint else radar.doubt is None


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        ("guiMonitor -1 1 1 0 0 0 1", "guiMonitor -1 0 0 0 0 0 0"),
        ("guiMonitor 1 1 1 0 0 0 1", "guiMonitor 1 0 0 0 0 0 0"),
        ("guiMonitor 1 1 0 0 0 1", "guiMonitor 0 0 0 0 0 0"),
        ("measureRangeBiasAndRxChanPhase 1 1.5 0.2", "measureRangeBiasAndRxChanPhase 0 1.5 0.2"),
    ],
)
def test_the_boards_serial_output_is_turned_off(saved, written, sent):
    script = read_script(saved(ROOM + written))
    assert script.lines[-1].text == sent
    assert ["serial output" in each for each in script.changes] == [True]


@pytest.mark.slow
def test_what_a_crashed_board_said_is_logged_before_its_restart(cleanup):
    mock = cleanup(mock_radar())
    daemon = cleanup(Daemon(*mock.settings, "input.silence_s=0.5", config=CONFIG)).ready()
    mock.firmware.answer("guiMonitor -1 0 0 0 0 1 0")  # 16 kB, and the port carries 9 kB a frame
    daemon.wait_for_log("the radar stopped: .* the board said 'Exception: objectdetection.c")
    daemon.wait_for_log("the radar runs again")


CHIRP = "profileCfg 0 77 7 7 60 0 0 40 1 128 2500"
BEYOND_THE_FIRMWARE = [
    ({CHIRP: "profileCfg 0 77 7 7 55 0 0 40 1 128 2500"}, r"until 58\.2 µs.* ends at 55 µs"),
    ({CHIRP: "profileCfg 0 77 7 7 60 0 0 70 1 128 2500"}, r"77 to 81\.197\d* GHz.* 76 to 81 GHz"),
    ({CHIRP: "profileCfg 0 75 7 7 60 0 0 40 1 128 2500"}, "76 to 81 GHz"),
    (
        {CHIRP: "profileCfg 0 77 7 2 44 0 0 40 1 512 12500", "0 2 64": "0 2 16"},
        r"8192 bytes.* carry 7650 .* 10\.7 µs",
    ),
    ({FRAME: "frameCfg 0 2 64 0 12 1 0"}, r"take 12\.9 ms.* 12 ms"),
    ({FRAME: "frameCfg 0 2 192 0 100 1 0"}, "needs 1216 KiB .* has 1024"),
    ({"adcCfg 2 1": "adcCfg 1 1"}, "only 16-bit complex"),
    ({"adcCfg 2 1": "adcCfg 2 0", "adcbufCfg -1 0": "adcbufCfg -1 1"}, "only 16-bit complex"),
    ({"adcbufCfg -1 0 1 1": "adcbufCfg -1 0 0 0"}, "two lanes"),
]


def changed(changes):
    text = ROOM
    for old, new in changes.items():
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize(("changes", "limit"), BEYOND_THE_FIRMWARE)
def test_what_the_firmware_cannot_run_is_refused_with_the_limit(saved, changes, limit):
    with pytest.raises(ConfigError, match=limit):
        load_config(CONFIG, [f"frontend.mmwave_cfg={saved(changed(changes))}"])


@pytest.mark.parametrize("changes", [changes for changes, _ in BEYOND_THE_FIRMWARE])
def test_the_mock_does_not_run_it_either(changes):
    firmware = Firmware("xWR18xx")
    answers = [firmware.answer(line) for line in changed(changes).splitlines()]
    assert (answers[-1], firmware.state) == (["Error -1"], State.NEW)


@pytest.mark.slow
def test_a_chip_that_only_the_board_names_has_its_limits_checked_before_the_start(saved, heard):
    text = changed({"profileCfg 0 77": "profileCfg 0 60", FRAME: "frameCfg 0 2 128 0 100 1 0"})
    with mock_radar(board="xwr6843-isk") as mock:
        radar = Radar(mock.serial, mock.card, read_script(saved(text)), None)
        with closing(radar), pytest.raises(ControlError, match=r"needs 800 KiB .* has 768"):
            radar.prepare(threading.Event())
    assert heard[-1] == "version"


def test_only_two_real_profiles_are_beyond_the_firmwares_limits(recordings):
    checked, refused = 0, []
    for path in sorted((recordings / "profiles").glob("*.cfg")):
        with suppress(ConfigError):
            profile = read_profile(path)
            chip = profile.platform or ("xWR68xx" if profile.carrier_hz < 70e9 else "")
            if not profile.is_low_power:  # those chips cannot be started
                refused += [(path.name, each) for each in beyond_limits(profile, chip)]
                checked += 1
    names, reasons = zip(*refused, strict=True)
    assert names == ("227_level_sense_1443.cfg", "236_high_accuracy_demo_64xx.cfg")
    assert reasons[0].startswith("samples until 143.533 µs, and its ramp ends at 139.33 µs")
    assert reasons[1].startswith("is read as four lanes, and the demo firmware sends on two")
    assert checked == 182


def test_an_sd_card_is_no_fault():
    with socket.socket(type=socket.SOCK_DGRAM) as far, ThreadPoolExecutor(1) as pool:
        far.bind(("127.0.0.1", 0))
        far.settimeout(PATIENCE_S)
        with closing(Card("udp://{}:{}".format(*far.getsockname()))) as card:
            ordered = pool.submit(card.order, Code.START)
            _, host = far.recvfrom(64)
            for text in "5a a5 0a 00 08 00 aa ee", "5a a5 05 00 00 00 aa ee":
                far.sendto(bytes.fromhex(text), host)
            ordered.result()
            assert card.take_faults() == []


@pytest.mark.long
def test_a_loose_ribbon_cable_is_named_although_the_card_is_slow_to_say_so(monkeypatch):
    said_s, reply = {}, MockCard._reply  # noqa: SLF001

    def replying(card, code, status):
        said_s[code] = time.monotonic()
        reply(card, code, status)

    monkeypatch.setattr(MockCard, "_reply", replying)
    with mock_radar(fault=MockFault.NO_DATA) as mock:
        done = check(mock)
        assert mock.firmware.state is State.STOPPED
    assert said_s[Code.STATUS] - said_s[Code.START] > 5.2  # a real card was silent for that long
    assert re.search("waiting for samples.*no samples come from the board.*ribbon", done.stderr)
    assert (done.returncode, "firewall" in done.stderr) == (1, False)
