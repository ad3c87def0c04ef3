"""The wheel, an install from git, the install script and the unit."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from support.processes import sql
from support.sites import ROOT, bus, meter, write_config

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="the script needs root")


def run(*command, expect=0, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == expect, done.stdout + done.stderr
    return done


def assert_runs_the_demo(command, folder, **options):
    run(*command, "demo", "--duration", "3s", cwd=folder, **options)
    assert {"flow_rate", "voltage_l1", "level"} <= {
        point for (point,) in sql(folder / "demo.db", "SELECT point FROM latest")
    }


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_install_runs_the_demo_outside_the_checkout(tmp_path, origin):
    pip, target = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "lib"
    if origin == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    package = next(tmp_path.glob("*.whl")) if origin == "wheel" else f"git+{ROOT.as_uri()}"
    run(*pip, "install", "--no-deps", "--no-compile", "--target", target, package)
    env = os.environ | {"PYTHONPATH": str(target)}
    assert str(target) in run(sys.executable, "-c", "import meterd; print(meterd.__file__)", env=env).stdout
    assert (target / "meterd/web/static/index.html").exists()
    assert_runs_the_demo([target / "bin/meterd"], tmp_path, env=env)


def test_the_unit_verifies():
    verified = run("systemd-analyze", "verify", ROOT / "systemd/meterd.service")
    assert "meterd" not in verified.stderr


@pytest.fixture
def source(tmp_path):
    """A copy of the checkout, to be changed into a newer version."""
    return shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "*.db*"))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def contents(root):
    """Of every file but those that Python writes when it merely runs."""
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file() and path.suffix != ".pyc"}


@pytest.mark.parametrize("extra", ["dev", "mqt", "web,none"])
def test_the_script_refuses_an_extra_that_is_not_for_gateways(tmp_path, extra):
    refusal = run(ROOT / "scripts/install", "--root", tmp_path, "--extras", extra, expect=2)
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(refusal.stderr.split("choose from ")[1].strip().split(",")) == declared.keys() - {"dev"}


@pytest.mark.slow
@needs_root
def test_install_upgrade_and_uninstall_in_a_scratch_root(tmp_path, source):
    root = tmp_path / "a root"
    install, command = [source / "scripts/install", "--root", root], root / "usr/local/bin/meterd"
    config, data = root / "etc/meterd/meterd.toml", root / "var/lib/meterd/readings.db"
    wanted = root / "etc/systemd/system/multi-user.target.wants/meterd.service"

    run(*install, "--extras", "none")
    assert wanted.is_symlink()
    assert f"meterd:x:{data.parent.stat().st_uid}:" in (root / "etc/passwd").read_text()
    run(command, "check", "--config", config)
    assert_runs_the_demo([command], tmp_path)
    needs_extras = write_config(tmp_path, bus() + meter("m", 1) + '[web]\n[sink.s]\ntype = "mqtt"\nhost = "h"')
    refusal = run(command, "check", "--config", needs_extras, expect=2)
    assert re.findall(r"pip install '\.\[(\w+)\]'", refusal.stderr) == ["mqtt", "web"]

    config.write_text("mine")
    data.write_text("years")
    venv = root / "opt/meterd/venv"
    run(venv / "bin/pip", "install", source / "tests/gateway/own_sink")
    edit(source / "daemon/meterd/cli/__init__.py", "Polls Modbus", "Newly polls Modbus")
    edit(source / "pyproject.toml", '"aiosqlite>=', '"iniconfig", "aiosqlite>=')  # a new dependency
    assert "with extras: none." in run(*install).stdout
    assert "Newly polls" in run(command, "--help").stdout
    run(venv / "bin/python", "-c", "import iniconfig, own_sink")
    assert f"Location: {venv}/lib" in run(venv / "bin/pip", "show", "own-sink").stdout
    assert list(venv.parent.iterdir()) == [venv]

    run(*install, "--uninstall")
    assert not any(path.is_symlink() or path.exists() for path in (command, wanted, root / "opt/meterd"))
    assert (config.read_text(), data.read_text()) == ("mine", "years")


@pytest.mark.slow
@needs_root
def test_an_upgrade_that_fails_changes_nothing_and_a_damaged_venv_is_replaced(tmp_path, source):
    root = tmp_path / "root"
    install = [source / "scripts/install", "--root", root, "--extras", "none"]
    run(*install)
    before = contents(root)

    edit(source / "systemd/meterd.service", "Description=", "Description=A newer ")
    edit(source / "daemon/meterd/cli/run.py", "import click", "import no_such_module")
    assert "nothing has been changed" in run(*install, expect=1).stderr
    assert contents(root) == before

    edit(source / "daemon/meterd/cli/run.py", "import no_such_module", "import click")
    for module in (root / "opt/meterd").rglob("*.py"):
        module.write_text("")  # as a power cut leaves files that were never synced
    assert "install your own sinks again" in run(*install).stderr
    assert "Polls Modbus" in run(root / "usr/local/bin/meterd", "--help").stdout
    assert "A newer" in (root / "etc/systemd/system/meterd.service").read_text()
