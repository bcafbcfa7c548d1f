"""DDS calls at many ports and may use multicast, so its tests get a network of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT
from support.clouds import ros_python
from support.processes import lacking, program

pytestmark = pytest.mark.long


def run_isolated(selection, folder, monkeypatch):
    ros_python()
    monkeypatch.setenv("PATH", "/usr/sbin", prepend=os.pathsep)
    program("ip", "iproute2")
    isolated = [program("unshare", "util-linux"), "--map-root-user", "--net", "--mount"]
    if subprocess.run([*isolated, "true"]).returncode:
        lacking("the right to make a network namespace")
    monkeypatch.setenv("THETAMLE_ISOLATED", "1")
    tests = Path(__file__).with_name("isolated_dds.py")
    options = "-k", selection, "--basetemp", folder / "t", "-p", "no:cacheprovider"
    done = subprocess.run([*isolated, sys.executable, "-m", "pytest", tests, *options], cwd=ROOT)
    assert done.returncode == 0


def test_live_clouds(tmp_path, monkeypatch):
    run_isolated("not stock_profile", tmp_path, monkeypatch)


@pytest.mark.usefixtures("recordings")
def test_stock_profile_reaches_a_ros_node(tmp_path, monkeypatch):
    run_isolated("stock_profile", tmp_path, monkeypatch)
