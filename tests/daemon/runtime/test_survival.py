"""No file, message or reload ends the process or gives a traceback, even with little memory."""

import io
import signal
import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io

from support import oracle
from support.processes import Command, capped, thetamle, wait_for
from support.wire import Peer

CAP_BYTES = 2_684_354_560
SETTINGS = {
    "nested lists": ("a=" + "[" * 5000, "nested over 32 deep"),
    "nested tables": ("[window]\nguard=" + "{a=" * 40 + "1" + "}" * 40, "nested over 32 deep"),
    "dotted key": ("a." * 400_000 + "a=1", "nested over 32 deep"),
    "long number": ("[window]\nguard=0x" + "f" * 9000, "a whole number has over 64 bits"),
}


def test_reload_of_any_file_leaves_the_daemon_serving(start_daemon, cleanup, tmp_path):
    (file := tmp_path / "a.toml").touch()
    daemon = start_daemon(config=file, **capped(CAP_BYTES))
    for count, (text, cause) in enumerate(SETTINGS.values(), 1):
        file.write_text(text)
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for_log(rf"(?s)(stay in force.*){{{count}}}{cause}")
    assert cleanup(Peer(daemon)).ask(oracle.frame())["tested"] == 64
    assert daemon.metric("reloads_total", status="refused") == len(SETTINGS)


@pytest.mark.parametrize("value", ["[" * 5000, "0x" + "f" * 9000])
def test_override_gives_no_traceback(value):
    done = thetamle("check", "--seconds=0", f"--set=window.guard={value}")
    assert (done.returncode, done.stderr.endswith("must be a whole number\n")) == (2, True)


@pytest.mark.long
@pytest.mark.parametrize("method", ["theta-mle", "joint"])
def test_frame_that_the_memory_cannot_hold_is_counted(start_daemon, cleanup, method):
    daemon = start_daemon(f"detector.method={method}", "detector.threads=2", **capped(CAP_BYTES))
    peer, cuts = cleanup(Peer(daemon)), np.ones((700_000, 8), np.complex64)
    peer.send(cuts, cuts[:, None], seq=0)
    daemon.wait_for_log(r"dropped a frame \(limit\): there is not enough memory")
    assert peer.ask(oracle.frame(ranges=200), seq=1)["tested"] == 200
    counts = [
        daemon.metric(f"frames_{each}_total") for each in ("received", "processed", "dropped")
    ]
    assert counts == [2, 1, 1]


@pytest.mark.long
def test_message_of_a_million_parts_costs_only_itself(start_daemon, cleanup):
    daemon = start_daemon(**capped(CAP_BYTES))
    peer = cleanup(Peer(daemon))
    peer.front_end.send_multipart([b"x"] * 10**6)
    assert peer.ask(oracle.frame())["tested"] == 64
    assert daemon.metric("frames_dropped_total", reason="malformed") == 1
    peer.front_end.send_multipart([b""] * (2**21 + 1))
    daemon.wait_for_log("a message had over 2097152 parts")
    assert cleanup(Peer(daemon)).ask(oracle.frame())["tested"] == 64
    wait_for(lambda: daemon.metric("frames_dropped_total", reason="malformed") == 2)


def npy_claiming(header_bytes, length):
    return b"\x93NUMPY\2\0" + struct.pack("<I", header_bytes) + b" " * length


def npz_of(member):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", member)
    return file.getvalue()


def mat_of(**variables):
    scipy.io.savemat(file := io.BytesIO(), variables)
    return file.getvalue()


def mat_with_numbers_of_type(code):
    content = bytearray(mat_of(x=oracle.frame()))
    content[content.index(struct.pack("<II", 7, 64 * 8 * 4))] = code
    return content


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("a.npy", lambda: npy_claiming(2**32 - 1, 99), "its header claims 4294967295 bytes"),
        ("a.npy", lambda: npy_claiming(5 * 10**7, 5 * 10**7), "its header claims 50000000 bytes"),
        ("a.npz", lambda: npz_of(npy_claiming(10**5, 10**5)), "its header claims 100000 bytes"),
        ("a.mat", lambda: mat_with_numbers_of_type(0), "its numbers are of no known type"),
    ],
)
def test_damaged_file_is_refused_by_its_cause(cleanup, tmp_path, name, make, cause):
    (tmp_path / name).write_bytes(make())
    done = cleanup(Command("detect", tmp_path / name, **capped(CAP_BYTES)))
    assert (done.wait(), done.log.count("\n"), cause in done.log) == (2, 1, True), done.log
    assert "pickle" not in done.log


@pytest.mark.long
def test_file_too_large_for_the_memory_is_named(cleanup, tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", ">c8", (96, 2**18, 8))  # 1.5 GiB of holes
    done = cleanup(Command("detect", tmp_path / "a.npy", **capped(32 * 10**8)))
    assert (done.wait(), done.log.startswith("error: there is not enough memory")) == (1, True)


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def matlab_object(name, matlab_class, compressed):
    """It has no shape, and refers to a store at the file's end."""
    names = b"".join(element(1, each) for each in (name, b"MCOS", matlab_class))
    reference = mat_of(r=np.uint32([[0xDD000000], [2], [1], [1], [1], [1]]))[128:]
    whole = element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)
    packed = zlib.compress(whole)
    return struct.pack("<II", 15, len(packed)) + packed if compressed else whole


@pytest.mark.parametrize("options", [[], ["--variable=x"]])
def test_mat_file_may_hold_objects_too(tmp_path, options):
    plain = mat_of(x=oracle.frame(target=9))
    first, last = matlab_object(b"s", b"string", True), matlab_object(b"t", b"datetime", False)
    (tmp_path / "a.mat").write_bytes(plain[:128] + first + plain[128:] + last)
    assert scipy.io.loadmat(tmp_path / "a.mat", variable_names=["x"])["x"].shape == (64, 8)
    done = thetamle("detect", tmp_path / "a.mat", *options, check=True)
    assert done.stdout.splitlines()[1].split()[0] == "9"
