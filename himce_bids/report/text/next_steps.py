"""What the top of the report tells the user to do next."""

import shlex
from typing import Any, NamedTuple

from ...outputs.folder.record import RunRecord


class Step(NamedTuple):
    text: str
    command: str = ""


def _group_command(record: RunRecord) -> str:
    """Without the user's paths, since reports are passed on."""
    model = record.identity.get("model")
    return shlex.join(
        [
            *(("himce", "table", "IN.tsv") if record.is_table else ("himce-bids", "BIDS_DIR")),
            "OUT_DIR",
            "group",
            *(["--model", model] if model else []),
        ]
    )


def next_step(record: RunRecord, series: dict[str, Any], groups: list[dict[str, Any]]) -> Step:
    """For one series' summary, given those of all group analyses."""
    if series["verdict"]["level"] == "bad":
        return Step("Apply the remedies below, and run again with --overwrite. Do not analyse these files yet.")
    first = "Weigh the cautions below. Then " if series["verdict"]["concerns"] else "Now "
    if not groups:
        return Step(
            f"{first}run the group level, which pools all imputations. Never analyse one alone.", _group_command(record)
        )
    if series["recovered"] and not any(group["shifts"] for group in groups):
        return Step(
            f"{first}see if the findings are robust to gaps that are not random. Add to the group command:",
            "--shift -0.5 0.5",
        )
    return Step(f"{first}read the group results, and copy the methods paragraph at the end of this page.")
