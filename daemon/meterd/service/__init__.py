"""Wires the layers into a daemon: signals, reload, systemd and the control socket."""
