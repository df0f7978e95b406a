"""`himce-bids`: the BIDS App. Heavy libraries load only after the arguments are parsed."""

import argparse
import json
from typing import Any

from .._version import __version__
from ..runtime.errors import UnknownLevel
from .common import (
    ANALYSIS_LEVELS,
    Options,
    Parser,
    add_imputing,
    add_resources,
    add_running,
    add_testing,
    build,
    path,
    repeatable,
    warn_of_other_level,
)
from .exits import finish


class _Descriptor(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from .boutiques import descriptor

        print(json.dumps(descriptor(parser), indent=2))
        parser.exit()


def build_parser() -> Parser:
    parser = Parser(
        prog="himce-bids",
        usage="%(prog)s BIDS_DIR OUT_DIR {participant,group} [options]",
        description="Multiple imputation of missing voxels. `participant` writes M completed datasets and a "
        "QC report; `group` fits a model to each and pools the results.",
        epilog="Options also take underscores. To try the app, run `himce demo OUT_DIR`.",
    )
    add = Options(parser)
    add.value("bids_dir", "BIDS_DIR", "a BIDS derivative dataset with one map per subject and type of map", path)
    add.value("output_dir", "OUT_DIR", "the output folder", path)
    add.value("analysis_level", "LEVEL", "participant or group")
    add_running(parser)
    add.flag("--compact", "store each map once, with its draws; `himce export` expands them")
    add.flag("--skip-bids-validation", "accept an input without dataset_description.json")
    parser.add_argument("--version", action="version", version=f"himce-bids {__version__}")
    parser.add_argument("--bids-exec-spec", action=_Descriptor, nargs=0, help="print the Boutiques descriptor and exit")

    add = Options(parser, "which maps")
    default = "(default: every type of known scalar maps in a shared space)"
    add.values("--select", "KEY=VALUE", f"entities to match, such as contrast=faces or run=1,2 {default}")
    add.value("--bids-filter-file", "FILE", "JSON file of entities to match")
    add.value(
        "--bids-database-dir", "DIR", "keep pybids's index there, and use it again while the dataset is unchanged"
    )
    add.values("--join", "ENTITY", "take maps that differ in these entities for one type of map")
    add.values("--session-label", "LABEL", "sessions to use")
    add.values("--participant-label", "LABEL", "whose files to write; the model still sees the whole cohort")
    add.values("--exclude-participant", "LABEL", "who is left out of the model and the output")
    add.values("--derivatives", "DIR", "further datasets with subjects' masks or tables")

    add = Options(parser, "where to impute")
    auto = "non-finite values, the outside of the subject's mask, and zero unless that is a real value"
    add.choice("--missing", "auto nan zero mask", f"what marks a gap (default: auto, which is {auto})")
    add.flag("--trust-masks", "use masks even where their names leave it open whose they are")
    choices = "keep them in the files but distrust them (default), replace them too, or trust them unseen"
    add.choice("--rims", "keep replace trust", f"attenuated or noisy values at the edges of gaps: {choices}")
    add.values("--atlas", "FILE", "label image of ROIs; for GIFTI, one per hemisphere (default: compact blocks)")
    add.value("--atlas-labels", "FILE", "table of ROI names (default: the one beside the atlas)")
    add.values("--roi", "LABEL", "impute, or test, only these ROIs, by name or number")
    add.values(
        "--mask", "FILE", "where to impute, or to test and correct (default: wherever enough subjects have data)"
    )
    add.values("--surface-mesh", "FILE", "mesh or sphere of each hemisphere (default: fsaverage5)")
    add.flag("--joint-sessions", "impute a subject's sessions together, as (1 | subject) in --model does")
    add.flag("--variances", "also complete each effect's variance map, for --mixed-effects")
    add_imputing(parser)

    add = add_testing(parser)
    add.value("--session-difference", ("A", "B"), "analyse each subject's session A minus session B", nargs=2)
    add.flag("--mixed-effects", "weight subjects by their variance maps, as FLAME 1 does")
    add_resources(parser)
    return parser


def _run(argv: list[str]) -> Any:
    arguments = build_parser().read(argv)
    if arguments.analysis_level not in ANALYSIS_LEVELS:
        raise UnknownLevel(f"Unknown analysis level {arguments.analysis_level!r}. Use participant or group.")
    from ..runtime.options import Imputing, Inputs, Testing
    from .terminal import start

    call, inputs = start(arguments, repeatable("himce-bids", argv)), build(Inputs, arguments)
    warn_of_other_level(build_parser(), arguments, arguments.analysis_level)
    if arguments.analysis_level == "group":
        from ..workflows import group

        return group.run(inputs, arguments.output_dir, build(Testing, arguments), call)
    from ..workflows import participant

    return participant.run(inputs, arguments.output_dir, build(Imputing, arguments), call, arguments.compact)


def main(argv: list[str] | None = None) -> int:
    return finish(_run, argv)
