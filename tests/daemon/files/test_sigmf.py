"""SigMF's gaps, collections and archives, as its specification has them."""

import json
import tarfile
import zipfile

import numpy as np
import pytest

from support import oracle
from support.processes import thetamle

CELLS = oracle.frame(target=9, ranges=1000, channels=8)
ARCHIVES = ["a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"]


def capture(start, index=None, **more):
    known = {} if index is None else {"core:global_index": index}
    return {"core:sample_start": start} | known | {f"core:{key}": more[key] for key in more}


def save(stem, samples, captures=(), before=b"", after=b"", **about):
    about |= {"datatype": "cf32_le", "version": "1.2.5", "num_channels": samples[0].size}
    about = {f"core:{key}": value for key, value in about.items()}
    text = json.dumps({"global": about, "captures": captures, "annotations": []})
    stem.with_suffix(".sigmf-meta").write_text(text)
    stem.with_suffix(".sigmf-data").write_bytes(before + samples.tobytes() + after)


def save_collection(folder, **last):
    """The channels' names run against their order."""
    names = [f"rx{9 - channel}" for channel in range(8)]
    for channel, name in enumerate(names):
        save(
            folder / name,
            CELLS[:, channel],
            **{"sample_rate": 1e6} | (last if channel == 7 else {}),
        )
    streams = [{"name": name, "hash": ""} for name in names]
    (folder / "a.sigmf-collection").write_text(
        json.dumps({"collection": {"core:streams": streams}})
    )
    return folder / "a.sigmf-collection"


def archived(path):
    """Each recording has a folder of its own, and a collection lies beside those."""
    files = sorted(path.parent.glob("*.sigmf-*"))
    names = [f.name if "collection" in f.suffix else f"{f.stem}/{f.name}" for f in files]
    mode = "w" + {".gz": ":gz", ".xz": ":xz"}.get(path.suffix, "")
    with (zipfile.ZipFile if path.suffix == ".zip" else tarfile.open)(path, mode) as archive:
        for file, name in zip(files, names, strict=True):
            (archive.write if path.suffix == ".zip" else archive.add)(file, name)
            file.unlink()
    return path


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    np.save(path := tmp_path_factory.mktemp("cells") / "a.npy", CELLS)
    return thetamle("detect", path, check=True).stdout


def refusal(path, *options):
    done = thetamle("detect", path, *options)
    assert done.returncode == 2
    return done.stderr


@pytest.mark.parametrize(
    "captures", [[capture(0), capture(500, 1000)], [capture(0, 1000), capture(500)]]
)
def test_absent_global_index_equals_sample_start(tmp_path, captures):
    save(tmp_path / "a", CELLS, captures)
    assert "shows lost samples" in refusal(tmp_path / "a.sigmf-meta")


@pytest.mark.slow
@pytest.mark.parametrize(
    "captures", [[], [capture(0), capture(500, 500)], [capture(0, 70), capture(500, 570)]]
)
def test_captures_without_a_gap_are_read(tmp_path, captures, expected):
    save(tmp_path / "a", CELLS, captures)
    assert thetamle("detect", tmp_path / "a.sigmf-meta").stdout == expected


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ({"captures": [capture(0, 3)]}, "start at different indices, [0, 3]"),
        ({"offset": 3, "captures": [capture(3)]}, "start at different indices, [0, 3]"),
        ({"sample_rate": 2e6}, "differ in core:sample_rate"),
    ],
)
def test_channels_that_are_not_aligned_are_refused(tmp_path, last, message):
    assert message in refusal(save_collection(tmp_path, **last))
    assert message in refusal(archived(tmp_path / "a.sigmf"))


@pytest.mark.parametrize("name", ARCHIVES)
def test_archived_collection_gives_every_channel_in_its_order(tmp_path, name, expected):
    more = {"captures": [capture(0, header_bytes=5)], "trailing_bytes": 3}
    collection = save_collection(tmp_path, before=b"12345", after=b"678", **more)
    assert thetamle("detect", collection).stdout == expected
    assert thetamle("detect", archived(tmp_path / name)).stdout == expected


def test_archive_of_unrelated_recordings_asks_which(tmp_path, expected):
    save(tmp_path / "first", CELLS)
    save(tmp_path / "second", CELLS[::-1])
    assert "file.variable" in refusal(archived(tmp_path / "a.sigmf"))
    assert thetamle("detect", tmp_path / "a.sigmf", "--variable=first/first").stdout == expected


def test_lone_recordings_data_may_have_another_name_in_an_archive(tmp_path, expected):
    save(tmp_path / "first", CELLS)
    (tmp_path / "first.sigmf-data").rename(tmp_path / "other.sigmf-data")
    assert thetamle("detect", archived(tmp_path / "a.sigmf")).stdout == expected
