"""The files in deploy/, against the programs that read them."""

import json
import re
import shutil
import subprocess
import tomllib
import urllib.parse
from contextlib import suppress

import pytest
import yaml

from support import ROOT
from support.processes import (
    THETAMLE,
    Command,
    free_endpoint,
    get,
    overriding,
    program,
    wait_for,
)
from thetamle.daemon.config.loading import load_config

DEPLOY = ROOT / "deploy"
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]


def succeeds(*command):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    analyze, unit = program("systemd-analyze", "systemd"), tmp_path / "thetamle.service"
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/thetamle/bin/thetamle", THETAMLE))
    assert unit.name not in succeeds(analyze, "verify", unit), "it only warns of an unknown key"
    assert " OK " in succeeds(analyze, "security", "--offline=true", "--threshold=20", unit)


def test_every_alert_passes_its_unit_test_and_is_in_the_manual():
    promtool, cases = program("promtool", "prometheus"), DEPLOY / "prometheus/alerts.test.yml"
    succeeds(promtool, "check", "config", DEPLOY / "prometheus/prometheus.yml")
    succeeds(promtool, "test", "rules", cases)
    names = [rule["alert"] for rule in RULES]
    assert re.findall(r"alertname: (\w+)", cases.read_text()) == names
    assert re.findall(r"^\| `(Thetamle\w+)`", (ROOT / "docs/operations.md").read_text(), re.M) == (
        names
    )


@pytest.mark.long
def test_prometheus_has_data_for_every_query(start_daemon, start, cleanup, tmp_path):
    daemon = start_daemon()
    start("simulate", *overriding(f"input.endpoint={daemon.input_endpoint}", "input.bind=true"))
    settings = shutil.copytree(DEPLOY / "prometheus", tmp_path / "settings") / "prometheus.yml"
    settings.write_text(settings.read_text().replace("5s", "250ms"))
    target = daemon.url.removeprefix("http://")
    settings.with_name("targets.yml").write_text(f'- targets: ["{target}"]')
    address = free_endpoint().removeprefix("tcp://")
    places = f"--config.file={settings}", f"--storage.tsdb.path={tmp_path / 'data'}"
    command = [program("prometheus", "prometheus"), f"--web.listen-address={address}"]
    cleanup(Command(*places, program=command))

    def ask(path, **arguments):
        status, text = get(f"http://{address}/api/v1/{path}?{urllib.parse.urlencode(arguments)}")
        assert status == 200, text
        return json.loads(text)["data"]

    def values(query):
        return [float(each["value"][1]) for each in ask("query", query=query)["result"]]

    def is_scraping():
        with suppress(OSError, AssertionError):  # while it starts
            return values("rate(thetamle_frames_processed_total[1m]) > 0")

    wait_for(is_scraping)
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    queries = [
        each["expr"].replace("$instance", ".*").replace("$__rate_interval", "1m")
        for panel in panels
        for each in panel["targets"]
    ]
    # With `bool`, a comparison keeps the series that a healthy daemon would not match.
    queries += [re.sub(r" (>|<|==) ", r" \1 bool ", rule["expr"]) for rule in RULES]
    assert len(queries) > 30
    assert [query for query in queries if not any(each >= 0 for each in values(query))] == []

    def states():
        (group,) = ask("rules")["groups"]
        return {(rule["health"], rule["state"] == "firing") for rule in group["rules"]}

    assert wait_for(lambda: states() == {("ok", False)})


def test_compose_names_files_and_settings_that_exist():
    folder = DEPLOY / "container"
    services = yaml.safe_load((folder / "compose.yaml").read_text())["services"]
    mounts = [each for service in services.values() for each in service.get("volumes", ())]
    copied = re.findall(r"^COPY ([^-].*) \S+$", (folder / "Dockerfile").read_text(), re.M)
    paths = [folder / each.partition(":")[0] for each in mounts if each.startswith(".")]
    paths += [ROOT / name for name in " ".join(copied).split()]
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert {ROOT / each for each in packages["package-dir"].values()} <= set(paths)
    assert len(paths) > 10
    assert [path for path in paths if not path.exists()] == []
    simulator, daemon = (
        load_config(None, [each.removeprefix("--set=") for each in services[name]["command"][1:]])
        for name in ("simulator", "thetamle")
    )
    assert (simulator.input.bind, daemon.input.bind) == (False, False), "so the simulator binds"
    assert daemon.input.endpoint == simulator.input.endpoint.replace("0.0.0.0", "simulator")
