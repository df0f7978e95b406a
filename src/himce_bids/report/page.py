"""report.html, from the files in qc/ and group/."""

import base64
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from ..atomic import write_json, write_text
from ..dataset.layout import read_json
from .methods_text import group_paragraph, imputation_paragraph, references
from .verdict import PLURAL

FILES = ["report.html", "logs/methods.md", "logs/settings.json"]


@dataclass
class Outcome:
    """What the terminal says at the end. `failed` is whether any block failed numerically."""

    lines: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)
    failed: bool = False


def _number(value: Any, form: str = "") -> str:
    if value is None:
        return "\u2013"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value if isinstance(value, str) else format(value, form or (",.0f" if value % 1 == 0 else ".3g"))


def write_report(out: Path, record: dict[str, Any]) -> Outcome:
    """Render the page for the series and group analyses that the run's record lists."""
    series = [read_json(out / "qc" / f"{name}_summary.json") for name in record["series"]]
    groups = [read_json(out / "group" / f"{name}_summary.json") for name in record.get("group", {})]
    paragraphs = [imputation_paragraph(own, record["version"]) for own in series] + list(map(group_paragraph, groups))

    def picture(path: str) -> str:
        return "data:image/png;base64," + base64.b64encode((out / path).read_bytes()).decode()

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("himce_bids.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    environment.globals.update(picture=picture, plural=PLURAL)
    cited = references(paragraphs)
    html = environment.get_template("report.html").render(
        series=series, groups=groups, paragraphs=paragraphs, references=cited, version=record["version"]
    )
    escaped = [re.sub(r"([<>\[\]*`])", r"\\\1", text) for text in paragraphs]
    write_text(out / "logs" / "methods.md", "\n\n".join([*escaped, "\n".join(f"- {own}" for own in cited)]) + "\n")
    write_json(out / "logs" / "settings.json", {key: own for key, own in record["identity"].items() if key != "series"})
    write_text(out / "report.html", html)
    outcome = Outcome(failed=any(own["failed"] for own in series))
    for own in series:
        outcome.lines.append(f"{own['name']}: {own['verdict']['title']}. {own['verdict']['statement']}")
        outcome.concerns += [f"{own['name']}: " * (len(series) > 1) + text for text in own["verdict"]["concerns"]]
    outcome.lines.append(f"Report: {out / 'report.html'}")
    return outcome
