"""A card's samples, as a network capture and as its own program's file."""

import struct

import numpy as np
import pytest

from support import files, profiles, radars
from support.files import events_of, frames_of
from support.processes import thetamle
from thetamle import Radar, RadarWarning
from thetamle.daemon.files import InputFileError

ADC = [radars.fmcw(seed) for seed in range(2)]
FRAMES = np.array([radars.as_frame(each) for each in ADC])
RAW = b"".join(map(radars.lvds, ADC))
PACKETS = [files.udp(radars.datagram(*each)) for each in radars.packets(RAW)]
WORDS = "file.reshape=-1,32,2,4,64,2,2", "file.axes=frame,chirp,tx,rx,sample,iq,sample"


@pytest.fixture
def read(tmp_path):
    (profile := tmp_path / "radar.cfg").write_text(radars.CFG)

    def events(data, *settings):
        (path := tmp_path / "a.bin").write_bytes(data)
        return events_of(path, f"frontend.mmwave_cfg={profile}", *settings)

    return events


def outcomes(events):
    return [getattr(each, "reason", "frame") for each in events]


@pytest.mark.parametrize("link", files.LINK_HEADERS)
@pytest.mark.parametrize(
    ("form", "order"), [(form, order) for form in (files.pcap, files.pcapng) for order in "<>"]
)
def test_every_link_among_other_traffic(read, form, order, link):
    events = read(form([files.udp(b"mdns", 5353), b"\x45", *PACKETS], link, order))
    assert np.array_equal([each.frame.snapshots for each in events], FRAMES)
    assert events[1].frame.time_ns == pytest.approx(10**9 + 1000 * (len(PACKETS) + 1), abs=1)


@pytest.mark.parametrize(("before", "digits"), [((0,), 6), ((1,), 9), ((105, 113), 9)])
def test_each_packet_of_a_pcapng_has_its_own_interface(read, before, digits):
    events = read(files.pcapng(PACKETS, before=before, digits=digits))
    assert np.array_equal([each.frame.snapshots for each in events], FRAMES)
    assert events[1].frame.time_ns == 10**9 + 1000 * (len(PACKETS) - 1)


def test_each_section_of_a_pcapng_has_its_own_interfaces(read):
    events = read(files.pcapng(PACKETS[:9], 0, ">") + files.pcapng(PACKETS[9:]))
    assert np.array_equal([each.frame.snapshots for each in events], FRAMES)
    assert outcomes(read(files.pcapng(PACKETS)[:-9])) == ["frame", "malformed", "incomplete"]


def with_idle_lanes(words):
    groups = np.frombuffer(RAW, "<i2").reshape(-1, words)
    return np.hstack([groups, np.full_like(groups, -1)]).tobytes()


def with_hsi_headers(identifier):
    header = bytes.fromhex(identifier).ljust(64, b"\x0f")
    return b"".join(header + RAW[at : at + 2048] for at in range(0, len(RAW), 2048))


def as_pcap(raw):
    return files.pcap([files.udp(radars.datagram(*each)) for each in radars.packets(raw)])


SERIAL = (bytes([2, 1, 4, 3, 6, 5, 8, 7]) + RAW[:760]) * 200
OTHER_FRAMINGS = {
    "idle lanes": (with_idle_lanes(2), "two LVDS lanes were captured as four"),
    "idle lanes, reordered": (with_idle_lanes(4), "captured as four"),
    "idle lanes, in packets": (as_pcap(with_idle_lanes(2)), "captured as four"),
    "idle lanes, with headers": (
        radars.with_headers(radars.packets(with_idle_lanes(2))),
        "captured as four",
    ),
    "serial": (SERIAL, "serial port"),
    "serial, joined late": (SERIAL[300:], "serial port"),
    "HSI": (with_hsi_headers("dc0ada0cdc0ada0c"), "HSI header"),
    "HSI, in packets": (as_pcap(with_hsi_headers("dc0adc0ada0cda0c")), "HSI header"),
    "datagrams": (b"".join(radars.datagram(*each) for each in radars.packets(RAW)), "10-byte"),
}


@pytest.mark.parametrize("name", OTHER_FRAMINGS)
def test_other_framing_is_refused_by_name(read, name):
    data, cause = OTHER_FRAMINGS[name]
    with pytest.raises(InputFileError, match=cause):
        read(data)


def test_serial_output_is_no_bare_samples_either(tmp_path):
    (path := tmp_path / "a.dat").write_bytes(SERIAL)
    for settings in [], ["file.datatype=ci16_le", "file.reshape=-1,48,8"]:
        with pytest.raises(InputFileError, match="serial port"):
            events_of(path, *settings)


def test_one_chip_of_a_cascade_is_not_read_as_a_cards_capture(tmp_path):
    (profile := tmp_path / "radar.cfg").write_text(radars.CFG)
    (path := tmp_path / "master_0000_data.bin").write_bytes(RAW)
    with pytest.raises(ValueError, match=r"cascade.*\.mmwave\.json of all four chips"):
        events_of(path, f"frontend.mmwave_cfg={profile}")


def test_idle_lanes_are_right_on_a_four_lane_board(tmp_path):
    cfg = radars.CFG.replace("channelCfg 15", "channelCfg 3")
    (profile := tmp_path / "radar.cfg").write_text(cfg)
    (path := tmp_path / "a.bin").write_bytes(with_idle_lanes(2))
    frames = frames_of(
        path,
        f"frontend.mmwave_cfg={profile}",
        "frontend.lanes=4",
        "frontend.iq_order=iq",
        "frontend.channels=0,1",
    )
    assert frames.shape == (4, 32, 128, 4)


@pytest.mark.parametrize("name", ["idle lanes", "HSI"])
def test_other_framing_is_the_one_warning_on_a_stream(tmp_path, name):
    (profile := tmp_path / "radar.cfg").write_text(radars.CFG)
    (data, cause), radar = OTHER_FRAMINGS[name], Radar.from_profile(profile)
    with pytest.warns(RadarWarning) as said:
        radar.process(data[: len(RAW) // 2])
    assert [cause in str(each.message) for each in said] == [True]


def test_losses_are_counted(read):
    assert sorted(outcomes(read(files.pcap(PACKETS[:5] + PACKETS[6:])))) == ["frame", "incomplete"]
    assert outcomes(read(files.pcap(PACKETS)[:-9])) == ["frame", "malformed", "incomplete"]
    another = files.udp(radars.datagram(0, bytes(1456)), sender=181)
    assert outcomes(read(files.pcap([*PACKETS, another]))) == ["frame", "frame", "shared_topic"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (files.pcap([files.udp(b"a", 53)]), r"UDP to the ports \[53\]"),
        (files.pcap(PACKETS[:1], link=105), "link type is 105"),
        (files.pcap([each[:96] for each in PACKETS]), "tcpdump -s 0"),
        (files.pcap([]) + struct.pack("<4I", 0, 0, 2**31, 2**31), "claims 2147483648 bytes"),
    ],
    ids=range(4),
)
def test_capture_that_cannot_serve_says_why(read, data, message):
    with pytest.raises(InputFileError, match=message):
        read(data)


def test_reordered_file(read):
    pairs = np.stack([np.imag(ADC), np.real(ADC)], axis=-1).astype("<i2").tobytes()
    events = read(pairs, "frontend.reordered=true")
    assert np.array_equal([each.frame.snapshots for each in events], FRAMES)


@pytest.mark.parametrize("data", [RAW, files.pcapng(PACKETS)], ids=["bin", "pcap"])
def test_words_can_be_described_without_a_profile(tmp_path, data):
    (path := tmp_path / "a.bin").write_bytes(data)
    assert np.array_equal(
        frames_of(path, *WORDS, "frontend.kind=fmcw"), 1j * FRAMES.conj()
    )  # Q first
    done = thetamle("detect", path)
    assert (done.returncode, "none lies beside it" in done.stderr) == (2, True)


def test_studios_log_beside_a_capture_is_found_and_named(tmp_path):
    (tmp_path / "adc_data_LogFile.txt").write_text(profiles.log(profiles.Settings()))
    (path := tmp_path / "adc_data_Raw_0.bin").write_bytes(RAW)
    assert "adc_data_LogFile.txt, which lies beside" in thetamle("detect", path).stderr


def test_real_cards_frame_with_its_late_last_packet(recordings):
    words = "file.reshape=-1,2,2,4,128,2,2", WORDS[1], "frontend.kind=fmcw"
    (frame,) = frames_of(path := recordings / "dca1000-frame.pcap", *words)
    first_words = np.stack([frame[0, :2, 0].real, frame[0, :2, 0].imag]).astype("<i2").tobytes()
    assert frame.shape == (2, 256, 8)
    assert radars.datagram(0, first_words) in path.read_bytes()
