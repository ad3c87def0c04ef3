"""The wheel, an install from git, the install script and the unit."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from support.processes import sql
from support.sites import ROOT, bus, meter, write_config


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def assert_runs_the_demo(command, folder, **options):
    run(*command, "demo", "--duration", "3s", cwd=folder, **options)
    assert {"flow_rate", "voltage_l1", "level"} <= {
        point for (point,) in sql(folder / "demo.db", "SELECT point FROM latest")
    }


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo_outside_the_checkout(tmp_path, source):
    pip, target = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "lib"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    run(*pip, "install", "--no-deps", "--no-compile", "--target", target, package)
    env = os.environ | {"PYTHONPATH": str(target)}
    assert str(target) in run(sys.executable, "-c", "import meterd; print(meterd.__file__)", env=env).stdout
    assert (target / "meterd/web/static/index.html").exists()
    assert_runs_the_demo([target / "bin/meterd"], tmp_path, env=env)


def test_the_unit_verifies():
    verified = run("systemd-analyze", "verify", ROOT / "systemd/meterd.service")
    assert "meterd" not in verified.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="the script needs root")
def test_install_upgrade_and_uninstall_in_a_scratch_root(tmp_path):
    root, source = tmp_path / "a root", tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.db*"))
    install, command = [source / "scripts/install", "--root", root], root / "usr/local/bin/meterd"
    config, data = root / "etc/meterd/meterd.toml", root / "var/lib/meterd/readings.db"
    wanted = root / "etc/systemd/system/multi-user.target.wants/meterd.service"

    run(*install, "--extras", "none")
    assert wanted.is_symlink()
    assert f"meterd:x:{data.parent.stat().st_uid}:" in (root / "etc/passwd").read_text()
    run(command, "check", "--config", config)
    assert_runs_the_demo([command], tmp_path)
    needs_extras = write_config(tmp_path, bus() + meter("m", 1) + '[web]\n[sink.s]\ntype = "mqtt"\nhost = "h"')
    refusal = subprocess.run([command, "check", "--config", needs_extras], capture_output=True, text=True, check=False)
    assert refusal.returncode == 2
    assert re.findall(r"pip install '\.\[(\w+)\]'", refusal.stderr) == ["mqtt", "web"]

    config.write_text("mine")
    data.write_text("years")
    main = source / "daemon/meterd/cli/__init__.py"
    main.write_text(main.read_text().replace("Polls Modbus", "Newly polls Modbus"))
    run(*install)
    assert "Newly polls" in run(command, "--help").stdout
    run(*install, "--uninstall")
    assert not any(path.is_symlink() or path.exists() for path in (command, wanted, root / "opt/meterd"))
    assert (config.read_text(), data.read_text()) == ("mine", "years")
