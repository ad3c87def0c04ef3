"""meterd write"""

from pathlib import Path

import click

from meterd.cli.common import config_option, log_options
from meterd.cli.session import call_once
from meterd.config.load import draft_site
from meterd.model import Fault


# So that a negative VALUE is not taken for an option.
@click.command(context_settings={"ignore_unknown_options": True})
@config_option
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
@click.argument("meter")
@click.argument("point")
@click.argument("value")
@log_options
def write(config: Path, yes: bool, meter: str, point: str, value: str) -> None:
    """Set a writable point, read it back, and record it in the events. An action takes the VALUE 1."""
    site, what = draft_site(config, "history"), {"meter": meter, "point": point, "value": value}
    if not yes:
        try:
            click.confirm(f"{call_once(site, 'write', **what, dry_run=True)}?", abort=True)
        except click.Abort:
            raise Fault("nothing was written; answer y, or pass --yes") from None
    click.echo(call_once(site, "write", **what, dry_run=False))
