"""meterd ping"""

from pathlib import Path

import click

from meterd.cli.common import config_option, log_options
from meterd.cli.session import call_once
from meterd.config.load import draft_site


@click.command()
@config_option
@click.argument("meter")
@log_options
def ping(config: Path, meter: str) -> None:
    """See whether a meter answers: with function 8 where it has it, else with a read."""
    reply = call_once(draft_site(config, "history"), "ping", meter=meter)
    refusal = f", with {reply['detail']}" if reply["detail"] else ""
    click.echo(f"{meter} answered {reply['how']} in {reply['response_ms']} ms{refusal}.")
