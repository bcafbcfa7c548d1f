"""DDS calls at many ports and may use multicast, so its tests get a network of their own."""

from pathlib import Path

import pytest

from support.clouds import ros_python
from support.processes import run_isolated

pytestmark = pytest.mark.long

TESTS = Path(__file__).with_name("isolated_dds.py")


def test_live_clouds(tmp_path, monkeypatch):
    ros_python()
    run_isolated(TESTS, tmp_path, monkeypatch, "not stock_profile")


@pytest.mark.usefixtures("recordings")
def test_stock_profile_reaches_a_ros_node(tmp_path, monkeypatch):
    ros_python()
    run_isolated(TESTS, tmp_path, monkeypatch, "stock_profile")
