"""meterd demo"""

import contextlib
import shlex
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import click

from meterd.cli.common import DURATION, Parsed, log_options, run_async, with_unit
from meterd.cli.rows import table
from meterd.cli.run import on_port, run_daemon, start_web
from meterd.cli.simulate import FAULT_HELP, check_rules, fault_option
from meterd.config.load import load_site
from meterd.config.schema import is_loopback, parse_listen
from meterd.config.site import Endpoint, WebSettings
from meterd.history.file import files
from meterd.history.read.queries import Selection
from meterd.history.read.report import ReportLine, report_lines
from meterd.inputs.calendar import Calendar
from meterd.inputs.problems import ConfigError
from meterd.model import Reading
from meterd.readings.values import in_wanted_unit
from meterd.service.daemon import Daemon
from meterd.service.setup import Setup, has_web_extra
from meterd.sim import pumphouse
from meterd.sim.backfill import backfill
from meterd.sim.faults import FaultRule, Faults
from meterd.sim.line import SimLine
from meterd.sim.pty import PtyServer
from meterd.sim.totals import TOTAL_FAULTS
from meterd.sinks.registry import install_hint

_TIME_FOR_TOTAL_FAULTS = 25.0


@click.command(epilog=FAULT_HELP)
@click.option("--duration", type=DURATION, help="Default: 10s; 25s with a fault of totals; with --web until Ctrl-C.")
@click.option("--db", type=click.Path(path_type=Path, dir_okay=False), default="demo.db", show_default=True)
@click.option(
    "--web",
    type=Parsed("address", parse_listen),
    is_flag=False,
    flag_value="127.0.0.1:8080",
    help="Serve the page, at 127.0.0.1:8080 or the address given.",
)
@click.option("--days", type=click.FloatRange(0, 400), help="Simulated history for a new file. Default: 10 with --web.")
@fault_option
@log_options
def demo(
    duration: float | None, db: Path, web: Endpoint | None, days: float | None, rules: tuple[FaultRule, ...]
) -> None:
    """Run the real daemon against a simulated pump house."""
    site = load_site(pumphouse.CONFIG)
    check_rules(rules, list(site.meters))
    has_total_faults = any(rule.name in TOTAL_FAULTS for rule in rules)
    if has_total_faults:
        site = pumphouse.with_quick_totals(site)
    if web and not has_web_extra():
        raise ConfigError(f"--web {install_hint('web')}")
    if web and not is_loopback(web.host):
        click.echo("warning: anyone on the network can see the demo's page", err=True)
    site = replace(site, history=replace(site.history, path=db.resolve()), web=web and WebSettings(web))
    if days := (10 if web else 0) if days is None else days:
        click.echo(f"Simulating {days:g} days of history ...")
        run_async(backfill(site, days))
    line = SimLine(site.buses["rs485"], Faults(rules), pumphouse.PumpHouse(time.time), clock=time.time)
    is_new = not db.exists()
    with tempfile.TemporaryDirectory() as folder, PtyServer(line, Path(folder, "line")) as server:
        setup = on_port(Setup(site, {}), server.port)
        daemon = Daemon(setup, lambda: setup, start_web)
        daemon.recorder.on_reading = None if web else _show
        usual_duration = _TIME_FOR_TOTAL_FAULTS if has_total_faults else 10.0
        run_daemon(daemon, (None if web else usual_duration) if duration is None else duration)
    _show_report(db, line if is_new else None)
    sql, file = ("SELECT time, meter, point, value, unit FROM latest ORDER BY meter, point", shlex.quote(str(db)))
    click.echo(f"\nThe readings are in {db}. Try `meterd query --db {file} dam level`, or SQL:")
    click.echo(f'\n  sqlite3 -header -column {file} "{sql}"')


def _show_report(db: Path, line: SimLine | None) -> None:
    """With the `line`, the file holds this run alone, and can be set beside the truth."""
    with files.reading(db) as connection:
        lines = list(report_lines(connection, Selection(), "year", Calendar.named("")))
    # To a litre or a watt-hour, as a converted unit has rounding in its ninth digit.
    lines = [row._replace(consumption=round(row.consumption, 3), doubtful=round(row.doubtful, 3)) for row in lines]
    truths = {}
    if line:
        for meter in line.meters.values():
            for name, total in meter.totals.items():
                unit = pumphouse.own_unit(meter.meter, name)
                counted, _ = in_wanted_unit(meter.meter.specs[name], float(total.counted), unit)
                truths[meter.meter.name, name] = round(float(counted), 3)
    columns = [*ReportLine._fields, "simulator's truth"] if line else ReportLine._fields
    click.echo("\nWhat `meterd report` says of the totals:\n")
    click.echo("".join(table(columns, [(*row, truths.get((row.meter, row.point))) for row in lines])), nl=False)


def _show(reading: Reading) -> None:
    with contextlib.suppress(BrokenPipeError):
        click.echo(
            f"{reading.time[11:23]}  {reading.meter:7} {reading.point:15} {with_unit(reading.value, reading.unit)}"
        )
