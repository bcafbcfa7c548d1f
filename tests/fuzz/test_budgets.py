"""Small files that ask for much work or memory are refused, or read, within a cap on both."""

import struct
import zlib

import h5py
import numpy as np
import pytest

from support import profiles
from support.processes import thetamle

pytestmark = pytest.mark.long

CAPS = """
import resource
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 600 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (15, 15))
"""
TOO_MUCH = "too many loops and branches"
LONG = "a" * 200_000


def looped(body):
    return f"t = {{}} for i = 1, 400 do for j = 1, 400 do\n{body}\nend end"


SCRIPTS = {
    "open strings": ("x=[=[" * 50_000, "not valid Lua"),
    "stray words": ("if a end ) ," * 19_000, "not valid Lua"),
    "comments": (looped("x = 1\n" + "-- a\n" * 3000 + "x = 2"), TOO_MUCH),
    "long argument": (looped(f"ar1.Call(f('{LONG}'))"), TOO_MUCH),
    "long name": (f"x = {LONG} " + looped("t[400 * i + j] = x.y"), TOO_MUCH),
    "many branches": ("if a then end " * 18_000, TOO_MUCH),
    "many captures": (
        "for i = 1, 9000 / 500 do for j = 1, 500 do\n"
        "ar1.ChirpConfig(i, j, 0, 0, 0, 0, 0, 1, 0, 0) end end\n"
        "for n = 1, 60 do ar1.FrameConfig(0, 1, n, 32, 100, 0, 1) ar1.StartFrame() end",
        TOO_MUCH,
    ),
}


def refusal(*arguments):
    done = thetamle(*arguments, prelude=CAPS)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr[-300:]
    return done.stderr


@pytest.mark.parametrize("name", SCRIPTS)
def test_lua_script(tmp_path, name):
    more, cause = SCRIPTS[name]
    (path := tmp_path / "a.lua").write_text(profiles.lua(profiles.Settings()) + more)
    assert cause in refusal("check", "--seconds=0", f"--set=frontend.mmwave_cfg={path}")


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def matrix(matlab_class, count, contents):
    flags, shape = struct.pack("<II", matlab_class, 0), struct.pack("<ii", 1, count)
    return element(14, element(6, flags) + element(5, shape) + element(1, b"x") + contents)


def structure(width, names, contents=b"", count=1):
    return matrix(2, count, element(5, struct.pack("<i", width)) + element(1, names) + contents)


def save_compressed(path, whole):
    packed = zlib.compress(whole, 1)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)


def save_cells_that_hold_themselves(path):
    with h5py.File(path, "w") as file:
        cells = file.create_dataset("x", (2**16, 1), h5py.ref_dtype, compression="gzip")
        cells[-3:] = cells.ref


def save_cells_that_share_their_members(path):
    with h5py.File(path, "w") as file:
        inner = file.create_dataset("#refs#/0", data=np.ones(1))
        for name in "#refs#/1", "#refs#/2", "x":
            inner = file.create_dataset(name, data=[inner.ref] * 1000, dtype=h5py.ref_dtype)


def save_unwritten(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (4, 64, 1, 2**30), "c8", chunks=(4, 64, 1, 1))


TOO_MANY = "too many arrays"
MAT_FILES = {
    "empty cells": (
        lambda path: save_compressed(path, matrix(1, 2**25, element(14, b"") * 2**25)),
        TOO_MANY,
    ),
    "many fields": (lambda path: save_compressed(path, structure(1, b"a" * 2**27)), TOO_MANY),
    "long field": (
        lambda path: save_compressed(
            path, structure(2**20, b"a" * 2**20, matrix(6, 0, b"") * 9000, count=9000)
        ),
        TOO_MANY,
    ),
    "cycle": (save_cells_that_hold_themselves, "x{65534} holds itself"),
    "shared cells": (save_cells_that_share_their_members, TOO_MANY),
    "never written": (save_unwritten, "never written"),
    "version 4 that leads back": (
        lambda path: path.write_bytes(struct.pack("<5i", 0, -3, 1, 0, 4) + b"abc" + bytes(200)),
        TOO_MANY,
    ),
}


@pytest.mark.parametrize("name", MAT_FILES)
def test_mat_file(tmp_path, name):
    save, cause = MAT_FILES[name]
    save(path := tmp_path / "a.mat")
    assert cause in refusal("detect", path)
