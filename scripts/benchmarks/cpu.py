"""CPU and memory of the daemon and of two commands, side by side with an earlier commit."""

import argparse
import contextlib
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import memory_mib, table
from meterd.config.load import load_site
from meterd.sim.line import SimLine
from meterd.sim.pty import PtyServer
from support.sites import ROOT, bus, meter, write_config

METERS = bus() + "".join(meter(f"m{n}", n, range(0, 40, 2), "10s") for n in range(1, 33))


def seconds_run(pid):
    return sum(int(task.read_text().split()[0]) for task in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


class Release:
    def __init__(self, stack, source):
        self._env = os.environ | {"PYTHONPATH": str(source), "MALLOC_ARENA_MAX": "2"}
        subprocess.run([sys.executable, "-m", "compileall", "-q", source], check=True)
        site = load_site(write_config(stack.enter_context(tempfile.TemporaryDirectory()), METERS))
        (line,), self.config = site.buses.values(), site.path
        stack.enter_context(PtyServer(SimLine(line, clock=time.time), Path(line.port.name)))
        self.daemon = stack.enter_context(self._start("run", "--config", site.path))
        stack.callback(self.daemon.terminate)

    def _start(self, *arguments):
        command = [sys.executable, "-m", "meterd", *arguments]
        return subprocess.Popen(command, env=self._env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def cost_of(self, *arguments):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        assert self._start(*arguments).wait() == 0
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def compare(name, now, before, unit):
    table((name, f"{now:.3g} {unit}", f"{before:.3g} {unit}", f"{now / before:.2f}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        earlier = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        archive = subprocess.run(
            ["git", "archive", options.commit, "daemon"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        releases = [Release(stack, root / "daemon") for root in (ROOT, earlier)]
        time.sleep(12)
        starts = [seconds_run(release.daemon.pid) for release in releases]
        time.sleep(options.seconds)
        used = [seconds_run(release.daemon.pid) - start for release, start in zip(releases, starts, strict=True)]
        table(("", "now", options.commit, "ratio"))
        compare("32 meters", *(100 * seconds / options.seconds for seconds in used), "% of a core")
        compare("their memory", *(memory_mib(release.daemon.pid) for release in releases), "MiB")
        for name, arguments in (("status", lambda its: ("status", "-c", its.config)), ("--help", lambda _: ["--help"])):
            costs = [[release.cost_of(*arguments(release)) for release in releases] for _ in range(5)]
            compare(name, *map(statistics.median, zip(*costs, strict=True)), "s")
