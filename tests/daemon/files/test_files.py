"""Every kind of file gives the same frames."""

import csv
import io
import json
import os
import pickle
import re
import subprocess
import tarfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf

from support import EXAMPLES, oracle, radars
from support.files import events_of, frames_of
from support.processes import THETAMLE, as_theta_mle, overriding, thetamle
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.files import InputFileError, read_file
from thetamle.daemon.transport.events import Lost, Received

FRAMES = (100 * oracle.gaussian(np.random.default_rng(0), (3, 2, 20, 4))).round()
FLAT = "file.reshape=-1,2,20,4"


def save_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def save_npz(path, array, save=np.savez):
    with path.open("wb") as file:
        save(file, note="text", scale=np.ones((9, 4)), gains=np.ones((1, 4), complex), x=array)


def save_mat(path, array):
    others = {"note": "text", "scale": np.ones((9, 4)), "more": {"a": 1}}
    scipy.io.savemat(path, {**others, "x": array}, appendmat=False, do_compression=True)


def save_mat73(path, array, part="<f8"):
    """As MATLAB does: a text header before the HDF5, the axes reversed, and complex as pairs."""
    pairs = np.empty(array.T.shape, [("real", part), ("imag", part)])
    pairs["real"], pairs["imag"] = array.T.real, array.T.imag
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", data=pairs, compression="gzip").attrs["MATLAB_class"] = "double"
        file["scale"], file["#refs#/a"] = np.ones((4, 9)), pairs
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_sigmf(path, array, datatype="cf32_le", captures=({"core:sample_start": 0},)):
    order, kind, bits = "><"[not datatype.endswith("be")], datatype[1], int(datatype[2:4])
    parts = np.stack([array.real, array.imag], -1) + (kind == "u") * 2 ** (bits - 1)
    is_upper = path.suffix.isupper()
    data = path.with_suffix(".SIGMF-DATA" if is_upper else ".sigmf-data")
    parts.astype(f"{order}{kind}{bits // 8}").tofile(data)
    about = {
        "core:datatype": datatype,
        "core:version": "1.2.5",
        "core:num_channels": array.shape[-1],
    }
    text = json.dumps({"global": about, "captures": captures, "annotations": []})
    path.with_suffix(".SIGMF-META" if is_upper else ".sigmf-meta").write_text(text, "utf-8-sig")


def save_sigmf_archive(path, array):
    save_sigmf(path.with_name("inner.sigmf-meta"), array)
    meta = path.with_name("inner.sigmf-meta")
    meta.write_text(meta.read_text("utf-8-sig"))
    with tarfile.open(path, "w:gz" if path.suffix.lower() == ".gz" else "w") as archive:
        for ending in "meta", "data":
            archive.add(path.with_name(f"inner.sigmf-{ending}"), f"inner/inner.sigmf-{ending}")


def save_sigmf_collection(path, array):
    names = [f"channel{n}.sigmf-meta" for n in range(array.shape[-1])]
    for channel, name in enumerate(names):
        samples = sigmf.fromarray(np.ascontiguousarray(array[..., channel], np.complex64).ravel())
        samples.tofile(path.with_name(name).with_suffix(""))
    sigmf.SigMFCollection(names, base_path=path.parent).tofile(path)


ARRAY_FILES = [
    ("a.npy", save_npy),
    ("a.NPY", lambda path, array: save_npy(path, np.asfortranarray(array).astype(">c8"))),
    ("a.dat", save_npy),
    ("a.npz", save_npz),
    ("a.Npz", lambda p, a: save_npz(p, np.asfortranarray(a).astype(">c16"), np.savez_compressed)),
    ("a.MAT", save_mat),
    ("a.mat", save_mat73),
    ("a.mat", lambda path, array: save_mat73(path, array, ">i2")),
]
SIGMF_FILES = [
    ("a.b.sigmf-meta", save_sigmf),
    ("a.SIGMF-DATA", lambda path, array: save_sigmf(path, array, "ci16_be")),
    ("a.sigmf-data", lambda path, array: save_sigmf(path, array, "cf64_be")),
    ("a.sigmf", save_sigmf_archive),
    ("a.SIGMF", save_sigmf_archive),
    ("a.sigmf.gz", save_sigmf_archive),
    ("a.sigmf-collection", save_sigmf_collection),
]


@pytest.mark.parametrize(("name", "save"), ARRAY_FILES)
def test_one_array_that_fits_needs_no_option_and_others_can_be_arranged(tmp_path, name, save):
    path = tmp_path / name
    for array, settings in [
        (FRAMES, []),
        (FRAMES.transpose(3, 1, 0, 2), ["file.axes=Channels,pulse,frame,sample"]),
        (FRAMES.reshape(120, 4), [FLAT]),
        (FRAMES.reshape(2, 5, 48), ["file.reshape=3,2,-1,4"]),
        (
            FRAMES.swapaxes(2, 3).reshape(1, -1),
            ["file.reshape=3,2,4,20", "file.axes=frame,chirp,channel,cell"],
        ),
    ]:
        save(path, array)
        assert np.array_equal(frames_of(path, *settings), FRAMES)


@pytest.mark.parametrize(("name", "save"), SIGMF_FILES)
def test_sigmf_in_every_form(tmp_path, name, save):
    save(tmp_path / name, FRAMES)
    assert np.array_equal(frames_of(tmp_path / name, FLAT), FRAMES)


def test_complex_array_is_chosen_before_real_samples(tmp_path):
    save_npz(path := tmp_path / "a.npz", FRAMES)
    assert np.array_equal(frames_of(path, "frontend.kind=fmcw"), FRAMES)


def test_unsigned_sigmf_is_centred_and_a_last_part_frame_is_counted(tmp_path):
    save_sigmf(path := tmp_path / "a.sigmf-meta", FRAMES.reshape(-1, 4)[:-1], "cu16_le")
    *whole, last = events_of(path, FLAT)
    assert np.array_equal([2**15 * each.frame.snapshots for each in whole], FRAMES[:2])
    assert (type(last), last.seq, last.reason) == (Lost, 2, "incomplete")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "save"), [*ARRAY_FILES[:5], ARRAY_FILES[6], SIGMF_FILES[0]])
def test_large_file_is_never_in_memory_at_once(tmp_path, name, save):
    save(tmp_path / name, np.zeros((2**19, 4), np.complex64))
    entries = read_file(tmp_path / name, load_config(None, ["file.reshape=-1,2,8192,4"]))
    tracemalloc.start()
    shares = [entry.share_read for entry in entries]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shares == [(n + 1) / 32 for n in range(32)]
    assert peak_bytes < 2**19 * 4 * 8 / 3


@pytest.mark.parametrize(("name", "save"), [*ARRAY_FILES, *SIGMF_FILES[3:6]])
def test_damaged_file_is_refused_or_read(tmp_path, name, save):
    save(path := tmp_path / name, FRAMES)
    whole, refusals = path.read_bytes(), 0
    for size in np.linspace(0, len(whole) - 1, 40, dtype=int):
        path.write_bytes(whole[:size])
        try:
            assert np.array_equal(frames_of(path, FLAT), FRAMES)
        except InputFileError:
            refusals += 1
    assert refusals > 10


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


@pytest.mark.parametrize(
    ("name", "make", "settings", "message"),
    [
        ("a.npy", lambda p: p.write_bytes(b""), [], "not a .npy file"),
        ("a.npy", lambda p: p.write_bytes(pickle.dumps(Bomb())), [], "not a .npy file"),
        ("a.npy", lambda p: p.write_bytes(b"\x93NUMPY\x01\x00\x04\x00{'a("), [], "damaged"),
        ("a.npy", lambda p: np.save(p, np.array([Bomb()])), [], "Python objects"),
        ("a.npz", lambda p: np.savez(p, x=np.array([[Bomb()] * 4] * 4)), [], "holds object"),
        ("a.npy", lambda p: np.save(p, np.ones((64, 8))), [], "holds float64: snapshots must be"),
        ("a.npy", lambda p: np.save(p, np.ones(8, complex)), [], "has shape (8,): must be (cells"),
        ("a.npy", lambda p: np.save(p, np.ones((8, 64), complex)), [], "file.axes names another"),
        ("a.npy", lambda p: np.save(p, FRAMES), ["file.reshape=7,-1,4"], "480 samples cannot be"),
        ("a.npy", lambda p: np.save(p, FRAMES), ["file.axes=cell,channel"], "has shape (3, 2, 20"),
        (
            "a.npz",
            lambda p: np.savez(p, a=FRAMES, b=FRAMES[0]),
            [],
            "a complex128 [3, 2, 20, 4], b ",
        ),
        (
            "a.mat",
            lambda p: save_mat(p, FRAMES),
            ["file.variable=y"],
            "It holds x double [3, 2, 20",
        ),
        ("a.mat", lambda p: save_mat(p, FRAMES), ["file.variable=more"], "holds struct"),
        ("a.mat", lambda p: save_mat(p, FRAMES.real), [], "has no complex arrays that fit"),
        ("a.csv", lambda p: p.write_text("1,2"), [], "not a kind of file that can be read: .npy"),
        ("a.sigmf-meta", lambda p: p.write_text("{}"), [], "not a SigMF recording"),
        ("a.sigmf-data", lambda p: p.write_text("12345678"), [], "a.sigmf-meta: No such file"),
        (
            "a.sigmf-meta",
            lambda p: save_sigmf(
                p,
                FRAMES,
                captures=[{"core:sample_start": n, "core:global_index": 2 * n} for n in (0, 9)],
            ),
            [],
            "shows lost samples",
        ),
    ],
)
def test_unreadable_file_says_why_and_what_it_holds(tmp_path, name, make, settings, message):
    make(tmp_path / name)
    with pytest.raises(InputFileError, match=re.escape(message)):
        events_of(tmp_path / name, *settings)


@pytest.fixture
def card(tmp_path):
    """Three frames as the card sends them, and a function that reads a .bin file of them."""
    (tmp_path / "a.cfg").write_text(radars.CFG)
    adcs = [radars.fmcw(seed) for seed in range(3)]

    def read(name):
        events = events_of(tmp_path / name, f"frontend.mmwave_cfg={tmp_path / 'a.cfg'}")
        frames = [each.frame for each in events if isinstance(each, Received)]
        assert all(np.array_equal(f.snapshots, radars.as_frame(adcs[f.seq])) for f in frames)
        return [f.seq for f in frames], [each.seq for each in events if isinstance(each, Lost)]

    return b"".join(map(radars.lvds, adcs)), read


@pytest.mark.parametrize("headers", [False, True])
def test_bin_file_whole_in_parts_and_cut_short(tmp_path, card, headers, caplog):
    raw, read = card
    content = radars.with_headers(radars.packets(raw)) if headers else raw
    (tmp_path / "whole.BIN").write_bytes(content)
    (tmp_path / "short.bin").write_bytes(content[:-2000])
    for number, at in enumerate(range(0, len(content), 35_007)):
        (tmp_path / f"adc_Raw_{number}.bin").write_bytes(content[at : at + 35_007])
    assert read("whole.BIN") == read("adc_Raw_0.bin") == ([0, 1, 2], [])
    assert read("short.bin") == ([0, 1], [2])
    assert headers or "holds 2.98 of the profile's frames" in caplog.text
    with pytest.raises(InputFileError, match=r"give the first part, adc_Raw_0\.bin"):
        read("adc_Raw_1.bin")
    (tmp_path / "adc_Raw_3.bin").unlink()
    with pytest.raises(InputFileError, match=r"its part adc_Raw_3\.bin is missing"):
        read("adc_Raw_0.bin")


def test_bin_files_lost_packet_drops_its_frame(tmp_path, card):
    raw, read = card
    packets = radars.packets(raw)
    (tmp_path / "filled.bin").write_bytes(raw[: 100 * 1456] + bytes(1456) + raw[101 * 1456 :])
    out_of_order = [*packets[:100][::-1], *packets[101:]]
    (tmp_path / "gap.bin").write_bytes(radars.with_headers(out_of_order))
    assert read("filled.bin") == read("gap.bin") == ([0, 2], [1])


@pytest.mark.parametrize(("name", "save"), [ARRAY_FILES[n] for n in (0, 3, 5, 6)] + SIGMF_FILES[:1])
def test_targets_keep_their_signs_through_detect(tmp_path, name, save):
    save(tmp_path / name, radars.pulsed())
    settings = overriding(*radars.PULSED, *radars.LOOKING)
    done = thetamle(
        "detect", tmp_path / name, "--reshape=16,256,8", "--json", *settings, check=True
    )
    radars.assert_finds_both(json.loads(done.stdout)["targets"], "pulsed")


def test_bin_file_to_csv_and_a_picture_with_files_found_beside_the_configuration(tmp_path, card):
    (tmp_path / "a.bin").write_bytes(card[0])
    (tmp_path / "a.toml").write_text('[frontend]\r\nmmwave_cfg = "a.cfg"\r\n', "utf-16")
    options = ["--config", tmp_path / "a.toml", "--csv", "--targets", "--plot", tmp_path / "a.PNG"]
    done = thetamle(
        "detect", tmp_path / "a.bin", *options, *overriding(*radars.LOOKING), check=True
    )
    rows = [row for row in csv.DictReader(io.StringIO(done.stdout)) if row["seq"] == "2"]
    keys = "statistic", "range_m", "velocity_mps", "angle_deg"
    radars.assert_finds_both([{key: float(row[key]) for key in keys} for row in rows], "fmcw")
    assert (tmp_path / "a.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_output_that_fails_costs_no_picture_and_no_traceback(tmp_path):
    np.save(tmp_path / "a.npy", [[oracle.frame(target=9)]] * 3)
    reading, closed = os.pipe()
    os.close(reading)
    command = [THETAMLE, "detect", "a.npy", "--plot=a.svg"]
    assert subprocess.run(command, stdout=closed, cwd=tmp_path).returncode == 0
    os.close(closed)
    assert "3 frame(s), with 3 target(s)" in (tmp_path / "a.svg").read_text()
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (1, b"error: [Errno 28] No space left on device\n")


def test_given_waveform_is_as_good_as_the_chirp(tmp_path):
    np.save(tmp_path / "a.npy", radars.pulsed())
    np.save(tmp_path / "pulse.npy", np.exp(1j * np.pi / 32 * (np.arange(32) - 15.5) ** 2))
    kept = [each for each in radars.PULSED if not re.search("bandwidth|pulse_s", each)]
    settings = overriding(*kept, "frontend.waveform=pulse.npy", *radars.LOOKING)
    done = thetamle("detect", "a.npy", "--json", *settings, cwd=tmp_path, check=True)
    radars.assert_finds_both(json.loads(done.stdout)["targets"], "pulsed")


def test_fmcw_without_a_cfg_takes_its_scales_from_the_settings(tmp_path):
    np.save(tmp_path / "a.npy", radars.as_frame(radars.fmcw()))
    radar = "kind=fmcw tx_slots=2 sample_rate_hz=2.5e6 bandwidth_hz=3.72e9 pulse_s=62e-6"
    radar += " carrier_hz=78.956e9 pri_s=184e-6"
    settings = overriding(*(f"frontend.{each}" for each in radar.split()), *radars.LOOKING)
    done = thetamle("detect", tmp_path / "a.npy", "--json", *settings, check=True)
    radars.assert_finds_both(json.loads(done.stdout)["targets"], "fmcw")


def test_one_command_takes_mountaintops_raw_file_to_its_target(recordings):
    config = EXAMPLES / "mountaintop-raw.toml"
    done = thetamle(
        "detect",
        recordings / "t38pre01v1_cpi_6.mat",
        "--config",
        config,
        "--json",
        *as_theta_mle(70, 1e-5),
    )
    (target,) = (each for each in json.loads(done.stdout)["targets"] if each["doppler"] == 4)
    found = target["cell"], round(target["statistic"], 4), round(target["angle_deg"], 1)
    assert found == (146, 0.9400, 13.2)
    approaching_at_156_hz = -156 * radars.LIGHT / 435e6 / 2
    assert target["velocity_mps"] == pytest.approx(approaching_at_156_hz, abs=1)
