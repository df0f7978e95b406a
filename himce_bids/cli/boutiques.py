"""The Boutiques descriptor, generated from the parser so that the two cannot differ."""

import argparse
from typing import Any

from .._version import __version__
from .common import ANALYSIS_LEVELS, path

# Boutiques requires a File input to exist, and these are folders that the app creates.
CREATED = ("output_dir", "work_dir", "bids_database_dir")
EXIT_CODES = {
    16: "Invalid dataset",
    17: "Unknown analysis level",
    18: "Nothing matched",
    64: "Usage error",
    65: "Bad data",
    66: "Missing input",
    70: "A block failed numerically",
    73: "Cannot create the output",
    74: "Input or output error",
}


def _input(action: argparse.Action) -> dict[str, Any]:
    kind = (
        "Flag"
        if action.nargs == 0
        else "Number"
        if action.type in (int, float)
        else ("File" if action.type is path and action.dest not in CREATED else "String")
    )
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": kind,
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
    }
    if action.option_strings:
        entry["command-line-flag"] = "--" + action.dest.replace("_", "-")
    if action.type is int:
        entry["integer"] = True
    if action.nargs:
        entry["list"] = True
    if isinstance(action.nargs, int) and action.nargs:
        entry["min-list-entries"] = entry["max-list-entries"] = action.nargs
    if action.choices or action.dest == "analysis_level":
        entry["value-choices"] = list(action.choices or ANALYSIS_LEVELS)
    return entry


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    inputs = [_input(action) for action in parser._actions if action.dest not in ("help", "version", "bids_exec_spec")]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "results", "name": "Output dataset", "path-template": "[OUTPUT_DIR]"},
            {"id": "report", "name": "QC report", "path-template": "[OUTPUT_DIR]/report.html", "optional": True},
        ],
        "error-codes": [{"code": code, "description": text} for code, text in EXIT_CODES.items()],
        "tags": {"application-type": "bids", "domain": "neuroimaging"},
    }
