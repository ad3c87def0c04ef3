"""meterd backup"""

import time
from pathlib import Path

import click

from meterd.cli.history_options import Place, history_options
from meterd.history.file import files
from meterd.inputs.problems import ConfigError


@click.command()
@history_options
@click.argument("name", metavar="TARGET")
def backup(config: Path, db: Path | None, name: str) -> None:
    """Copy the history to TARGET, a new file or a folder. The daemon may keep running."""
    path, target = db or Place.of(config, db).path, Path(name)
    if not (folder := target if name.endswith("/") else target.parent).is_dir():
        raise ConfigError(f"there is no folder {folder}; is the disk mounted?")
    if target.is_dir():
        target /= f"{path.stem}-{time.strftime('%Y-%m-%dT%H%M%S', time.gmtime())}{path.suffix}"
    files.backup(path, target)
    click.echo(f"Copied {path} to {target} ({target.stat().st_size / 1e6:.1f} MB).")
