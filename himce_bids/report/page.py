"""report.html, from the files in qc/ and group/."""

import base64
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2

from ..formats.files import read_json
from ..outputs.folder.record import RunRecord
from ..runtime.atomic import write_json, write_text
from ..spaces.space import PLURAL
from .text.methods import group_paragraph, imputation_paragraph
from .text.next_steps import next_step
from .text.references import references
from .text.terminal import Outcome

# With the still pictures of about eight series and their contrasts, this keeps the page under 15 MB.
VIEWER_BYTES = 7_000_000


def _number(value: Any, form: str = "") -> str:
    if value is None:
        return "\u2013"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value if isinstance(value, str) else format(value, form or (",.0f" if value % 1 == 0 else ".3g"))


def _cells(row: dict[str, Any], columns: list[tuple[str, str, str | None]]) -> list[Any]:
    """Whether a table's row is flagged, and then its cells' texts."""
    flagged = bool(row.get("flag")) or row.get("evidence") == "too narrow"
    return [int(flagged), *(_number(row[key], form or "") for key, _, form in columns)]


@cache
def _environment() -> jinja2.Environment:
    """Kept, as compiling the templates takes longer than filling them in."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("himce_bids.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    environment.filters["cells"] = _cells
    environment.globals["plural"] = PLURAL
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def _viewers(out: Path, summaries: list[dict[str, Any]]) -> tuple[dict[str, Any], dict[str, str]]:
    """The viewers that the page has room for, by their files' names, and the volumes that they share."""
    viewers, volumes = {}, dict[str, str]()
    for name in filter(None, (summary.get("viewer") for summary in summaries)):
        viewer = read_json(out / name)
        together = volumes | viewer.pop("volumes")
        if sum(map(len, together.values())) <= VIEWER_BYTES:
            viewers[name], volumes = viewer, together
    return viewers, volumes


def write_report(out: Path, record: RunRecord) -> Outcome:
    """Render the page for the series and group analyses that the run's record lists."""

    def at_hand(name: str) -> bool:
        return not name.endswith((".json", ".png")) or (out / name).exists()

    series = [read_json(out / "qc" / f"{name}_summary.json") for name in record.quality]
    whole = [name for name, analysis in record.group.items() if all(map(at_hand, analysis.files))]
    groups = [read_json(out / "group" / f"{name}_summary.json") for name in whole]
    paragraphs = [imputation_paragraph(summary, record.version) for summary in series] + list(
        map(group_paragraph, groups)
    )

    def picture(path: str) -> str:
        return "data:image/png;base64," + base64.b64encode((out / path).read_bytes()).decode()

    cited = references(paragraphs)
    viewers, volumes = _viewers(out, [*(contrast for group in groups for contrast in group["contrasts"]), *series])
    html = (
        _environment()
        .get_template("report.html")
        .render(
            series=series,
            groups=groups,
            paragraphs=paragraphs,
            references=cited,
            version=record.version,
            picture=picture,
            viewers=viewers,
            volumes=volumes,
            next_step=partial(next_step, record, groups=groups),
        )
    )
    escaped = [re.sub(r"(<(?! )|(?<! )>|[\[\]*`])", r"\\\1", text) for text in paragraphs]
    write_text(out / "logs" / "methods.md", "\n\n".join([*escaped, "\n".join(f"- {entry}" for entry in cited)]) + "\n")
    write_text(out / "logs" / "methods.bib", "\n".join(work.bibtex() for work in cited))
    write_json(out / "logs" / "settings.json", record.settings)
    write_text(out / "report.html", html)
    outcome = Outcome(failed=any(summary["failed"] for summary in series))
    for summary in series:
        outcome.lines.append(f"{summary['name']}: {summary['verdict']['title']}. {summary['verdict']['statement']}")
        outcome.concerns += [
            f"{summary['name']}: " * (len(series) > 1) + text for text in summary["verdict"]["concerns"]
        ]
    outcome.lines.append(f"Report: {out / 'report.html'}")
    return outcome
