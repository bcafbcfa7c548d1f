"""However an array holds its samples, the same frames come of it."""

import itertools
import re
import shlex
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from support import radars
from support.files import events_of, frames_of, save_mat73
from support.parsers import saved
from support.processes import overriding, thetamle
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.files import InputFileError, read_file

NAMES = "frame", "chirp", "sample", "tx", "rx", "iq"
CODES = np.random.default_rng(0).normal(0, 12, (3, 5, 8, 2, 4, 2)).round()
FRAMES = (CODES @ [1, 1j]).reshape(3, 5, 8, 8)
ADC = np.array([radars.fmcw(seed) for seed in range(2)])
ADC_FRAMES = np.array([radars.as_frame(each) for each in ADC])


def listed(values):
    return ",".join(map(str, values))


@given(
    st.permutations(range(6)), st.sampled_from("CF"), st.sampled_from(["<i2", ">f8"]), st.booleans()
)
def test_axes_in_any_order_as_a_bare_row(places, order, dtype, is_open):
    stored, axes = CODES.transpose(places).astype(dtype), [NAMES[each] for each in places]
    lengths = [
        -1 if is_open and axis == "frame" else n for axis, n in zip(axes, stored.shape, strict=True)
    ]
    datatype = {"<i2": "ri16_le", ">f8": "rf64_be"}[dtype]
    settings = (
        f"datatype={datatype}",
        f"order={order}",
        f"axes={listed(axes)}",
        f"reshape={listed(lengths)}",
    )
    with saved("a.bin", stored.tobytes(order)) as path:
        assert np.array_equal(frames_of(path, *(f"file.{each}" for each in settings)), FRAMES)


def test_lengths_as_matlab_means_them(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": FRAMES.T.reshape(64, 15, order="F")})
    settings = "file.reshape=8,8,5,-1", "file.axes=channel,sample,chirp,frame"
    assert np.array_equal(frames_of(path, *settings, "file.order=F"), FRAMES)
    assert not np.array_equal(frames_of(path, *settings), FRAMES)


@pytest.mark.parametrize(
    ("datatype", "stored"),
    [
        ("cf32_le", CODES.astype("<f4")),
        ("ci8", CODES.astype("i1")),
        ("ci32_be", CODES.astype(">i4")),
        ("cu8", (CODES + 128).astype("u1")),
        ("cu16_le", (CODES + 2048).astype("<u2")),
        ("cu16_le", (CODES % 2**16).astype("<u2")),
        ("cu16_be", (CODES % 2**12).astype(">u2")),
    ],
)
def test_signed_offset_and_wrapped_codes(tmp_path, datatype, stored):
    stored.tofile(path := tmp_path / "a.dat")
    assert np.array_equal(
        frames_of(path, f"file.datatype={datatype}", "file.reshape=-1,5,8,8"), FRAMES
    )


def test_file_sink_is_framed_as_the_stream_is_and_its_spare_bytes_are_named(tmp_path, caplog):
    (path := tmp_path / "sink").write_bytes(FRAMES.astype("<c8").tobytes() + b"abc")
    stream = "input.kind=gnuradio", "input.shape=5,8,8"
    assert np.array_equal(frames_of(path, "file.datatype=cf32_le", *stream), FRAMES)
    assert "3 bytes that are no whole sample" in caplog.text
    with pytest.raises(InputFileError, match=r"set file\.datatype"):
        frames_of(path, *stream)


@pytest.mark.parametrize("dtype", ["<i2", "<u2", "<f8"])
@pytest.mark.parametrize("shape", [(-1,), (2, -1), (-1, 256)])
def test_cards_words_in_an_array_need_only_the_profile(tmp_path, shape, dtype):
    (profile := tmp_path / "a.cfg").write_text(radars.CFG)
    words = np.frombuffer(b"".join(map(radars.lvds, ADC)), "<i2")
    np.save(path := tmp_path / "a.npy", words.astype(dtype).reshape(shape))
    assert np.array_equal(frames_of(path, f"frontend.mmwave_cfg={profile}"), ADC_FRAMES)


@pytest.mark.parametrize("places", [(0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (3, 0, 1, 2, 4)])
def test_advice_from_a_profile_gives_its_frames(tmp_path, places):
    (profile := tmp_path / "a.cfg").write_text(radars.CFG)
    np.save(path := tmp_path / "a.npy", np.concatenate([ADC, ADC[:1]]).transpose(places))
    with pytest.raises(InputFileError, match=r"try `file\.axes") as refusal:
        frames_of(path, told := f"frontend.mmwave_cfg={profile}")
    axes = re.search(r'`file.axes = "(\S+)"`', str(refusal.value))[1]
    assert np.array_equal(frames_of(path, told, f"file.axes={axes}")[:2], ADC_FRAMES)


def save_mat5(path, variables, **options):
    def converted(value):
        if isinstance(value, dict):
            return {name: converted(each) for name, each in value.items()}
        if isinstance(value, list):
            return np.fromiter(map(converted, value), object)
        if isinstance(value, tuple):
            return np.array(
                [tuple(each.values()) for each in value], [(name, object) for name in value[0]]
            )
        return value

    scipy.io.savemat(path, converted(variables), **options)


MAT_SAVERS = save_mat5, lambda *given: save_mat5(*given, do_compression=True), save_mat73
HELD = {
    "radar": {"inner": {"data": FRAMES}},
    "frames": list(FRAMES),
    "run": tuple({"adc": each, "gain": np.ones((1, 1))} for each in FRAMES),
}


@pytest.mark.parametrize("save", MAT_SAVERS)
def test_arrays_in_structs_and_cells(tmp_path, save):
    save(path := tmp_path / "a.mat", HELD)
    for name in "radar.inner.data", "frames{:}", "run(:).adc":
        assert np.array_equal(frames_of(path, f"file.variable={name}"), FRAMES)
    for name in "frames{2}", "run(2).adc":
        assert np.array_equal(frames_of(path, f"file.variable={name}"), FRAMES[1:2])
    with pytest.raises(
        InputFileError, match=r"file\.variable.*radar\.inner\.data double \[3, 5, 8, 8\]"
    ):
        frames_of(path)
    save(path, {"radar": HELD["radar"]})
    assert np.array_equal(frames_of(path), FRAMES)


@pytest.mark.parametrize(("name", "userblock"), [("a.h5", 0), ("a.HDF5", 512), ("a.dat", 0)])
def test_hdf5_is_read_in_c_order(tmp_path, name, userblock):
    with h5py.File(path := tmp_path / name, "w", userblock_size=userblock) as file:
        file["run/adc"], file["run/note"], file["codes"] = FRAMES, "a", CODES.astype("i2")
        file["run/loop"], file["outside"] = file["run"], h5py.ExternalLink("b.h5", "x")
    for settings in [], ["file.variable=run/adc"], ["file.variable=/run/adc"]:
        assert np.array_equal(frames_of(path, *settings), FRAMES)
    codes = frames_of(path, "file.variable=codes", f"file.axes={listed(NAMES)}")
    assert np.array_equal(codes, FRAMES)


def test_hdf5_that_is_called_mat_has_matlabs_order(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w") as file:
        file["x"] = FRAMES.T
    assert np.array_equal(frames_of(path), FRAMES)


@pytest.mark.slow
@pytest.mark.parametrize("save", MAT_SAVERS[1:])
def test_budget_has_room_for_thousands_of_frames(tmp_path, save):
    save(path := tmp_path / "a.mat", {"frames": [FRAMES[0, 0]] * 3000})
    assert np.array_equal(frames_of(path, "file.variable=frames{3000}"), FRAMES[:1, 0])


def test_version_4(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": FRAMES[0, 0], "note": "a"}, format="4")
    assert np.array_equal(frames_of(path), FRAMES[:1, 0])


@pytest.mark.parametrize("save", MAT_SAVERS)
def test_large_array_in_a_struct_is_streamed(tmp_path, save):
    save(path := tmp_path / "a.mat", {"s": {"x": np.ones((4, 256, 1024), complex)}})
    config = load_config(None, ["file.axes=channel,cell,frame"])
    tracemalloc.start()
    count = sum(1 for _ in itertools.islice(read_file(path, config), 50))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, peak_bytes < 2**22) == (50, True)


@pytest.mark.parametrize(
    ("stored", "settings", "message"),
    [
        (FRAMES, ["file.axes=frame,sample,channel,iq"], "complex already"),
        (
            CODES[0, 0, :, 0].swapaxes(1, 2),
            ["file.axes=sample,channel,iq"],
            "iq axis must be 2 long",
        ),
        (
            CODES[:, :, :, 0],
            [],
            'file.axes = "frame,chirp,sample,channel,iq"` and `frontend.kind = "fmcw"',
        ),
    ],
)
def test_misfit_says_why(tmp_path, stored, settings, message):
    np.save(path := tmp_path / "a.npy", stored)
    with pytest.raises(InputFileError, match=message):
        events_of(path, *settings)


@pytest.mark.parametrize(
    ("name", "options", "frames", "cells"),
    [
        (
            "window-profiles.mat",
            "--reshape 256,2,4,128 --axes cell,frame,rx,chirp --set frontend.kind=doppler",
            2,
            (15, 39),
        ),
        (
            "reflectors-adc.npy",
            "--axes frame,rx,chirp,sample --set frontend.kind=fmcw",
            8,
            (11, 17),
        ),
    ],
)
def test_one_command_finds_a_real_recordings_echoes_in_every_frame(
    recordings, name, options, frames, cells
):
    looking = (
        "detector.method=joint",
        "detector.pfa=1e-5",
        "sector.centre_deg=0",
        "sector.half_width_deg=90",
    )
    done = thetamle(
        "detect",
        recordings / name,
        *shlex.split(options),
        *overriding(*looking),
        "--targets",
        "--csv",
        check=True,
    )
    header, *rows = (line.split(",") for line in done.stdout.splitlines())
    targets = [dict(zip(header, row, strict=True)) for row in rows]
    for seq, cell in itertools.product(range(frames), cells):
        assert any(int(t["seq"]) == seq and abs(float(t["cell"]) - cell) <= 1 for t in targets), (
            seq,
            cell,
        )
    assert "file.order" not in done.stderr
