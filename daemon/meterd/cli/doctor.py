"""meterd doctor"""

import sys
from collections.abc import Iterator
from pathlib import Path

import click

from meterd.cli.common import config_option, echo_json, json_option, log_options, run_async
from meterd.config.load import draft_site
from meterd.doctor.account import Account
from meterd.doctor.findings import Finding, Verdict
from meterd.doctor.machine import check_access, check_clock, check_history
from meterd.doctor.ports import check_port
from meterd.doctor.sinks import check_sink
from meterd.inputs.problems import Problems
from meterd.service import control
from meterd.sinks.registry import set_up_sinks


@click.command()
@config_option
@json_option
@log_options
def doctor(config: Path, as_json: bool) -> None:
    """Check the ports, permissions, clock, disk and sinks, and name the cure for what is wrong.

    It sends nothing to meters and writes nothing to receivers. With sudo it sees more. Exits with 1 on a problem.
    """
    findings = []
    for finding in _examine(config):
        findings.append(finding)
        if not as_json:
            click.echo(f"{finding.verdict:8}{finding.subject}: {finding.text}")
    if as_json:
        echo_json([finding._asdict() for finding in findings])
    sys.exit(1 if any(finding.verdict is Verdict.PROBLEM for finding in findings) else 0)


def _examine(config: Path) -> Iterator[Finding]:
    site, problems = draft_site(config, "history"), Problems(is_rehearsal=True)
    sinks, account = set_up_sinks(site, problems), Account.running(config)
    errors, warnings = (*site.errors, *problems.errors), (*site.warnings, *problems.warnings)
    yield from (Finding(Verdict.PROBLEM, "config", error) for error in errors)
    yield from (Finding(Verdict.WARNING, "config", warning) for warning in warnings)
    if not errors:
        yield Finding(Verdict.OK, "config", f"{site.path} is valid")
    yield from check_access(site, account)
    daemon_pid = control.daemon_pid(site)
    for bus in site.buses.values():
        if bus.port.name:
            yield from check_port(bus, account, daemon_pid)
    yield from check_history(site, account)
    yield check_clock()
    for setup in sinks.values():
        yield run_async(check_sink(setup, account))
