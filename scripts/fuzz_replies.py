"""Fuzzes the exchange with atheris: `pip install atheris`, then run this with `-max_total_time=120`."""

import sys
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
with atheris.instrument_imports(include=["meterd"]):
    from meterd.service import logs
    from support.any_bytes import check_exchanges

logs.configure("error")
atheris.Setup(sys.argv, check_exchanges)
atheris.Fuzz()
