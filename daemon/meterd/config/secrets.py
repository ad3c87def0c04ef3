"""Values kept outside the config file: { env = "NAME" }, { file = "path" } or { credential = "name" }."""

import os
from pathlib import Path

from meterd.inputs import tomlfile


def is_reference(value: object) -> bool:
    return isinstance(value, dict) and len(value) == 1 and str(*value).lower() in ("env", "file", "credential")


def resolve(value: object, folder: Path) -> object:
    """What a reference stands for; any other value as it is. ValueError says what is missing."""
    if not (isinstance(value, dict) and is_reference(value)):
        return value
    ((source, name),) = ((key.lower(), str(text)) for key, text in value.items())
    if source == "env":
        if not os.environ.get(name):
            raise ValueError(f"the environment variable {name} is not set")
        return os.environ[name]
    if source == "credential":
        # Outside the service, look where LoadCredential= does, so that `sudo meterd check` works.
        folder = Path(os.environ.get("CREDENTIALS_DIRECTORY", "/etc/credstore"))
    try:
        secret = tomlfile.decode((folder / name).read_bytes()).strip("\n")
    except OSError as error:
        raise ValueError(f"{folder / name} cannot be read: {error.strerror}") from None
    except ValueError:
        raise ValueError(f"{folder / name} is not a text file") from None
    if not secret:
        raise ValueError(f"{folder / name} is empty")
    return secret
