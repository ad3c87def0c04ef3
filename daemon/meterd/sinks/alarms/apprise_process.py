"""The program that the apprise sink runs. It reads a request as JSON, and prints why each address failed."""

import json
import logging
import sys
from typing import Any

import apprise


def _send(address: str, message: dict[str, Any] | None) -> str | None:
    with apprise.LogCapture(level=logging.WARNING, fmt="%(message)s") as log:  # type: ignore[no-untyped-call]
        service = apprise.Apprise()
        if not service.add(address):
            return "Apprise does not understand it; see https://appriseit.com/services/ for each service's form"
        # As plain text, so that Apprise escapes it for services that read HTML or Markdown.
        if message is None or service.notify(**message, body_format=apprise.NotifyFormat.TEXT):
            return None
        said = " ".join(log.getvalue().split()).rstrip(".")
        return f"{said or 'it was not taken'}; check the address and the network"


def main() -> None:
    request = json.load(sys.stdin)
    failures = {name: _send(address, request["message"]) for name, address in request["addresses"].items()}
    print(json.dumps({name: failure for name, failure in failures.items() if failure}))


if __name__ == "__main__":
    main()
