"""meterd rename"""

from pathlib import Path

import click

from meterd.cli.common import log_options
from meterd.cli.history_changes import change_history, signed
from meterd.cli.history_options import Place, chosen, history_options, split_name
from meterd.history.file import files
from meterd.history.read import queries
from meterd.inputs.problems import ConfigError, Problems
from meterd.profiles.library import check_name


@click.command()
@history_options
@click.argument("old")
@click.argument("new")
@click.option("--reason", default="none was given", help="Why; it is kept in the events.")
@log_options
def rename(config: Path, db: Path | None, old: str, new: str, reason: str) -> None:
    """Carry the history of a METER, or of a METER.POINT, over to a new name.

    Change the name in the config too, before or afterwards. The daemon may keep running. To undo it, rename it back.
    """
    place = Place.of(config, db)
    with files.reading(place.path) as connection:
        chosen(connection, (old,))
        known = queries.known_points(connection)
    source = split_name(old, known)
    if not source[1]:
        target = (new, "")
    elif "." in new:
        target = split_name(new, [*known, *(place.site.stored_points if place.site else ())])
    else:
        target = (source[0], new)
    problems = Problems()
    names = target if source[1] else target[:1]
    for name in names:
        check_name(name, problems, f'"{new}"')
    problems.raise_any()
    if source == target:
        raise ConfigError("the new name is the same as the old")
    click.echo(change_history(place, "rename", old=source, new=target, reason=signed(reason)))
