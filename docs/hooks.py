"""For MkDocs: pages made from the files outside docs/, and the command reference made from the parsers."""

import argparse
import contextlib
import html
import io
import re
import runpy
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from mkdocs.structure.files import File, Files

from himce_bids.cli import app, tools

ROOT = Path(__file__).parents[1]


def _gallery() -> dict[str, Any]:
    """Run each example, and show its code, its output and its figures."""
    plt.switch_backend("agg")
    parts, files = ["# Gallery"], {}
    for path in sorted(ROOT.glob("examples/gallery/*.py")):
        with contextlib.redirect_stdout(said := io.StringIO()), warnings.catch_warnings(action="ignore"):
            runpy.run_path(str(path))
        _, about, code = path.read_text().split('"""', 2)
        parts += [f"## {about}", f"```python\n{code.strip()}\n```", f"> {said.getvalue()}"]
        for number in plt.get_fignums():
            plt.figure(number).savefig(picture := io.BytesIO(), format="png")
            files[name := f"gallery/{path.stem}_{number}.png"] = picture.getvalue()
            parts.append(f"![{about.splitlines()[0]}]({name})")
        plt.close("all")
    return files | {"gallery.md": "\n\n".join(parts)}


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (ROOT / "README.md")
        .read_text()
        .replace("](LICENSE)", "](LICENSE.md)")
        .replace("](examples/gallery)", "](gallery.md)"),
        "CHANGELOG.md": (ROOT / "CHANGELOG.md").read_text(),
        "CONTRIBUTING.md": (ROOT / "CONTRIBUTING.md").read_text(),
    }
    pages = {name: text.replace("](docs/", "](") for name, text in pages.items()}
    for path in [ROOT / "LICENSE", *(ROOT / "examples").glob("*.*")]:
        name, language = (
            path.relative_to(ROOT).as_posix(),
            {".py": "python", ".sbatch": "bash"}.get(path.suffix, "text"),
        )
        pages[f"{name}.md"] = f"# {name}\n\n```{language}\n{path.read_text()}```\n"
    for name, text in (pages | _gallery()).items():
        files.append(File.generated(config, name, content=text))
    return files


def _as_text(words: str) -> str:
    return html.escape(words, quote=False).replace("*", "&ast;")


def _reference(parser: argparse.ArgumentParser, about: str = "") -> Iterator[str]:
    commands = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    for action in commands:
        for choice in action._choices_actions:
            yield from _reference(action.choices[choice.dest], f"{choice.help[0].upper()}{choice.help[1:]}.")
    if commands:
        return
    formatter, usage = parser._get_formatter(), " ".join(parser.format_usage().split()[1:])
    yield f"## {parser.prog}\n\n{about} {parser.description or ''}"
    yield f"<pre><code style='white-space: pre-wrap'>{html.escape(usage)}</code></pre>"
    for group in parser._action_groups:
        rows = [
            f"| `{formatter._format_action_invocation(action)}` | {_as_text(action.help)} |"
            for action in group._group_actions
            if action.help and action.dest != "help"
        ]
        if rows:
            yield "\n".join([f"| {group.title.capitalize()} | |", "|---|---|", *rows])


def on_page_markdown(markdown: str, **_: Any) -> str:
    if "<!-- commands -->" in markdown:
        parts = [part for module in (app, tools) for part in _reference(module.build_parser())]
        markdown = markdown.replace("<!-- commands -->", "\n\n".join(parts))
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\]\(\.\./(examples/[^)]+)\)", r"](\1.md)", markdown)
