"""Errors, options, logs, threads, processes and disk: what every layer uses."""
