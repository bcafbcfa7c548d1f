"""Which axis of a file is the channels, from one channel to 256."""

import json

import numpy as np
import pytest

from support import oracle
from support.files import events_of, frames_of
from thetamle.daemon.files import InputFileError

PULSES = "frontend.kind=doppler"


def noise(*shape):
    return oracle.gaussian(np.random.default_rng(0), shape).astype(np.complex64)


@pytest.fixture
def saved(tmp_path):
    def save(array):
        np.save(tmp_path / "a.npy", array)
        return tmp_path / "a.npy"

    return save


@pytest.mark.parametrize(
    ("store", "settings"),
    [
        (lambda frames: frames, []),
        (lambda frames: frames[..., 0], ["file.axes=frame,pulse,cell"]),
        (lambda frames: frames[..., 0].T, ["file.axes=cell,pulse,frame"]),
        (lambda frames: frames.swapaxes(1, 3), ["file.axes=frame,rx,cell,pulse"]),
        (lambda frames: frames.view(np.float32), ["file.axes=frame,pulse,cell,iq"]),
        (np.ravel, ["file.reshape=-1,8,50", "file.axes=frame,pulse,cell"]),
        (np.ravel, ["file.reshape=-1,8,50,1"]),
    ],
)
def test_one_channel_needs_no_axis(saved, store, settings):
    frames = noise(3, 8, 50, 1)
    np.testing.assert_array_equal(
        frames_of(saved(store(frames)), PULSES, *settings), frames, strict=True
    )


def test_one_channel_of_sigmf_is_cut_into_pulses_as_the_error_advises(tmp_path):
    frames, path = noise(3, 8, 50, 1), tmp_path / "a.sigmf-meta"
    about = {"core:datatype": "cf32_le", "core:version": "1.2.5"}
    path.write_text(json.dumps({"global": about, "captures": [], "annotations": []}))
    frames.tofile(tmp_path / "a.sigmf-data")
    with pytest.raises(InputFileError, match=r"needs an axis of pulses.*name no channel axis"):
        frames_of(path, PULSES)
    read = frames_of(path, PULSES, "file.reshape=-1,8,50", "file.axes=frame,pulse,sample")
    np.testing.assert_array_equal(read, frames, strict=True)


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((300, 256), []),
        ((40, 70, 64), [PULSES]),
        ((8, 70, 64), [PULSES, "file.axes=pulse,cell,channel"]),
        (
            (8, 50, 64),
            [
                f"array.positions_wavelengths={[[n / 2, 0, 0] for n in range(64)]}",
                "window.secondary=70",
            ],
        ),
    ],
)
def test_long_last_axis_is_the_channels_if_named_or_if_no_other_can_be(saved, shape, settings):
    (event,) = events_of(saved(noise(*shape)), *settings)
    assert event.frame.snapshots.shape == shape


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((128, 8, 128), [], 'try `file.axes = "chirp,channel,sample"`.*For 128 channels, set'),
        ((40, 100, 4, 64), [], 'try `file.axes = "frame,chirp,channel,sample"`'),
        ((256, 128), [PULSES], "For the pulses of one channel.* For 128 channels, set"),
        ((8, 50, 64), [PULSES], 'For 64 channels, set `file.axes = "pulse,sample,channel"`'),
        ((8, 50, 1), [], "one channel, which needs an axis of pulses, and frontend.kind"),
        ((300, 257), [], "the last axis is the channels, and must be 1 to 256 long"),
        ((257, 40), ["file.axes=channel,cell"], "the channel axis must be 1 to 256 long"),
        ((17, 16, 40), ["file.axes=tx,rx,cell"], "the channel axis must be 1 to 256 long"),
    ],
)
def test_doubtful_or_impossible_channels_are_refused(saved, shape, settings, message):
    with pytest.raises(InputFileError, match=message):
        frames_of(saved(noise(*shape)), *settings)


def test_array_of_the_usual_channels_is_still_picked_from_among_others(tmp_path):
    cells = noise(100, 8)
    np.savez(tmp_path / "a.npz", cells=cells, image=noise(100, 64), pulse=noise(100, 1))
    np.testing.assert_array_equal(frames_of(tmp_path / "a.npz"), [cells])
