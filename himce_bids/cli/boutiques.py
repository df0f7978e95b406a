"""The Boutiques descriptor, generated from the parser so that the two cannot differ."""

import argparse
from typing import Any

from .._version import __version__
from .common import ANALYSIS_LEVELS, path

# Boutiques requires a File input to exist, and these are folders that the app creates.
CREATED = ("output_dir", "work_dir", "bids_database_dir")
# The ids that BEP027 requires. The released ids of the positional arguments stay, as alternatives.
POSITIONALS = {"bids_dir": "InputDataset", "output_dir": "OutputLocation", "analysis_level": "AnalysisLevel"}
SWITCHES = {"help": "Help", "version": "ToolVersion"}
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


def _input(action: argparse.Action, name: str) -> dict[str, Any]:
    kind = (
        "Flag"
        if action.nargs == 0
        else "Number"
        if action.type in (int, float)
        else ("File" if action.type is path and action.dest not in CREATED else "String")
    )
    entry: dict[str, Any] = {
        "id": name,
        "name": name.replace("_", " "),
        "description": action.help,
        "type": kind,
        "value-key": f"[{name.upper()}]",
        "optional": True,
    }
    if action.option_strings:
        entry["command-line-flag"] = "--" + action.dest.replace("_", "-")
    if action.type is int:
        entry["integer"] = True
    if action.nargs:
        entry["list"] = True
    if isinstance(action.nargs, int) and action.nargs:
        entry["min-list-entries"] = entry["max-list-entries"] = action.nargs
    if name == "InputDataset":
        entry |= {"list": True, "max-list-entries": 1}
    if action.choices or action.dest == "analysis_level":
        entry["value-choices"] = list(action.choices or ANALYSIS_LEVELS)
    return entry


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    inputs = [
        _input(action, name)
        for action in parser._actions
        for name in (POSITIONALS.get(action.dest), SWITCHES.get(action.dest, action.dest))
        if name and name != "bids_exec_spec"
    ]
    pairs = [{"id": f"either_{old}", "name": new, "members": [new, old]} for old, new in POSITIONALS.items()]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "groups": [pair | {"mutually-exclusive": True} for pair in pairs],
        "custom": {"BIDSAppSpecVersion": "0.0.1"},
        "output-files": [
            {"id": f"{name}{end}", "name": title, "path-template": folder + file, "optional": True}
            for end, folder in (("", "[OUTPUT_DIR]"), ("_at_location", "[OUTPUTLOCATION]"))
            for name, title, file in (("results", "Output dataset", ""), ("report", "QC report", "/report.html"))
        ],
        "error-codes": [{"code": code, "description": text} for code, text in EXIT_CODES.items()],
        "tags": {"application-type": "bids", "domain": "neuroimaging"},
    }
