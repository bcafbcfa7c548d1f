"""All that each released commit offered is still offered, and gives the same detections.

A release's folder comes from running this file on that commit, with the commit as its argument.
It is never made again from a later one: a new release adds a folder of its own.
"""

import dataclasses
import importlib
import inspect
import json
import typing
from pathlib import Path

import msgpack
import numpy as np
import pytest
import typer
import zmq

from support.processes import get, overriding, thetamle
from thetamle.core import Detector, Sector, Skip, Stream, Window
from thetamle.daemon.client import Detection, Publisher, Report, Subscriber, Target

RELEASES = "9c0c8e8", "6ee73ce"
NAMES = {
    "thetamle.core": "Detector Geometry Result Sector Skip Stream Window tyler",
    "thetamle.core.reference": "Reference",
    "thetamle.daemon.client": "Publisher Subscriber",
    "thetamle.daemon.stonesoup": "TargetReader",
    "thetamle.daemon.cli.entry": "main",
}
PLANE = json.dumps([[x / 2, 0, z / 2] for z in range(2) for x in range(4)])
SETUPS = {
    **{rule: [f"detector.threshold={rule}"] for rule in ("cell", "fixed", "learned")},
    "plane": [f"array.positions_wavelengths={PLANE}", "sector.elevation_deg=[-30,30]"],
    "unfolded": ["frontend.kind=fmcw", "frontend.tx_slots=2", "frontend.unfold_doppler=true"],
    "joint": ["detector.method=joint", "detector.pfa=1e-7"],
}
SCENE_SETTINGS = overriding(
    "sector.centre_deg=0",
    "sector.half_width_deg=60",
    "frontend.range_step_m=0.5",
    "frontend.velocity_step_mps=0.25",
)


def parameters(name, function):
    """A caller depends on each one's place or keyword, and on its default."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if each.kind is each.KEYWORD_ONLY else place
        default = "required" if each.default is each.empty else repr(each.default)
        if not each.name.startswith("_"):
            yield f"{name}({where}: {each.name} = {default})"


def python_names():
    for module, names in NAMES.items():
        for name in names.split():
            thing = getattr(importlib.import_module(module), name)
            yield f"{module}.{name}"
            if name == "Result":
                yield from (f"Result.{each.name}" for each in dataclasses.fields(thing))
            elif name == "Skip":
                yield from (f"Skip.{each.name} = {each.value}" for each in Skip)
            else:
                yield from parameters(name, thing)
                for member, _ in inspect.getmembers(thing, inspect.isroutine):
                    if member[0] != "_" and name != "TargetReader":  # the rest is Stone Soup's
                        yield from parameters(f"{name}.{member}", getattr(thing, member))


def attributes():
    detector = Detector(Sector(0, 1))
    with Publisher("tcp://127.0.0.1:0") as publisher, Subscriber(publisher.endpoint) as subscriber:
        for thing in detector, Stream(detector, Window()), publisher, subscriber:
            yield from (f"{type(thing).__name__}.{name}" for name in dir(thing))


def commands():
    from thetamle.daemon.cli.app import app

    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            yield from (f"{name} {flag} = {each.default}" for flag in each.opts)


def settings():
    from thetamle.daemon.config.schema import Config

    for section, record in typing.get_type_hints(Config).items():
        if dataclasses.is_dataclass(record):
            for each in dataclasses.fields(record):
                yield f"{section}.{each.name} = {each.default!r}"
        else:
            yield section


def wire_keys():
    for message in Report, Detection, Target:
        yield from (f"{message.__name__}.{key}" for key in message.__struct_encode_fields__)


def offered(kind):
    return sorted(line for line in kind() if "._" not in line)


def series(daemon):
    """Each with its labels."""
    lines = get(f"{daemon.url}/metrics")[1].splitlines()
    ours = (line for line in lines if line.startswith("thetamle_") and "_bucket{" not in line)
    return sorted(line.rpartition(" ")[0] for line in ours)


def scene():
    """Spiky, correlated clutter, a jammer, and three targets. RandomState's stream is frozen."""
    rng = np.random.RandomState(7)
    white = rng.standard_normal((3, 8, 128, 18)).view(complex)
    elements = np.arange(8)
    factor = np.linalg.cholesky(0.6 ** np.abs(elements - elements[:, None]))
    frames = np.sqrt(rng.gamma(1.5, 1 / 1.5, (3, 8, 128, 1))) * (white[..., :8] @ factor.T)
    frames += 30 * white[..., 8:] * np.exp(2.9j * elements)
    for place, phase in {(1, 20): 0.9, (5, 64): -1.7, (5, 65): -1.7, (7, 127): 2.0}.items():
        frames[:, *place] += 9 * np.exp(1j * phase * elements)
    return frames.astype(np.complex64)


def reports_of_scene(setup, folder):
    as_samples = "frontend.kind=fmcw" in SETUPS[setup]
    np.save(folder / "scene.npy", np.fft.ifft2(scene(), axes=(1, 2)) if as_samples else scene())
    flags = "--json", *overriding(*SETUPS[setup]), *SCENE_SETTINGS
    return [*map(json.loads, thetamle("detect", folder / "scene.npy", *flags).stdout.splitlines())]


def stored(release, name):
    return json.loads((Path(__file__).with_name(release) / f"{name}.json").read_text())


KINDS = python_names, attributes, commands, settings, wire_keys


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("kind", KINDS)
def test_released_names_remain(kind, release):
    released = stored(release, "surface")[kind.__name__]
    assert released
    assert set(released) - set(offered(kind)) == set()


def test_released_routes_metrics_and_input_keys_remain(start_daemon, cleanup):
    daemon = start_daemon()
    for release in RELEASES:
        assert set(stored(release, "surface")["series"]) - set(series(daemon)) == set()
    for route in "/", "/metrics", "/healthz", "/console/state", "/console/why":
        assert get(daemon.url + route)[0] == 200
    assert get(f"{daemon.url}/readyz")[0] in (200, 503)

    reader = cleanup(Subscriber(daemon.output_endpoint))
    front_end = cleanup(cleanup(zmq.Context()).socket(zmq.XPUB))
    front_end.linger = 0
    front_end.connect(daemon.input_endpoint)
    front_end.recv()
    cut, window = np.exp(1j * np.arange(8)).astype("<c8"), scene()[0, 0, :32]
    message = {"v": 1, "time_ns": 5, "dtype": "complex64", "shape": [1, 8], "first_cell": 9}
    message |= {"snapshots": cut.tobytes(), "secondary": window.tobytes()}
    for seq in range(600):  # until the reader has joined
        front_end.send_multipart([b"mast", msgpack.packb(message | {"seq": seq})])
        try:
            topic, report = reader.receive(0.1)
            break
        except TimeoutError:
            pass
    assert (topic, report.time_ns, [each.cell for each in report.targets]) == ("mast", 5, [9])


@pytest.mark.parametrize(
    ("release", "setup"),
    [
        *((release, rule) for release in RELEASES for rule in ("cell", "fixed", "learned")),
        ("6ee73ce", "plane"),
        ("6ee73ce", "unfolded"),
    ],
)
def test_scene_gives_the_released_detections(release, setup, tmp_path):
    for then, now in zip(stored(release, setup), reports_of_scene(setup, tmp_path), strict=True):
        assert (now["seq"], now["tested"]) == (then["seq"], then["tested"])
        for key in "detections", "targets":
            assert len(then[key]) >= 2
            for old, new in zip(then[key], now[key], strict=True):
                assert new["sector"] == old.pop("sector")
                assert {name: new[name] for name in old} == pytest.approx(old, rel=1e-4, abs=1e-12)


def test_joint_keeps_its_released_targets(tmp_path):
    """Its marginal detections and its thresholds may change, as its learning improves."""
    released = stored("6ee73ce", "joint")
    for then, now in zip(released, reports_of_scene("joint", tmp_path), strict=True):
        assert len(then["targets"]) >= 3
        for old, new in zip(then["targets"], now["targets"], strict=True):
            assert new.keys() >= old.keys()
            for key, tolerance in ("range_m", 0.5), ("velocity_mps", 0.1), ("angle_deg", 1):
                assert new[key] == pytest.approx(old[key], abs=tolerance)


if __name__ == "__main__":
    import sys
    import tempfile

    from support.processes import Daemon

    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir()
    with Daemon() as running, tempfile.TemporaryDirectory() as scratch:
        surface = {kind.__name__: offered(kind) for kind in KINDS}
        surface["series"] = series(running.ready())
        (folder / "surface.json").write_text(json.dumps(surface, indent=0) + "\n")
        for each in SETUPS:
            reports = reports_of_scene(each, Path(scratch))
            (folder / f"{each}.json").write_text(json.dumps(reports) + "\n")
