"""`himce-bids`: the BIDS App. Heavy libraries load only after the arguments are parsed."""

import argparse
import json
from typing import Any

from .._version import __version__
from ..runtime.errors import UnknownLevel
from .common import ANALYSIS_LEVELS, Parser, add_imputing, add_pooling, add_resources, build, many, path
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
    add = parser.add_argument
    add("bids_dir", type=path, metavar="BIDS_DIR", help="a BIDS derivative dataset with one map per subject and series")
    add("output_dir", type=path, metavar="OUT_DIR", help="the output folder")
    add("analysis_level", metavar="LEVEL", help="participant or group")
    add("--dry-run", action="store_true", help="check the input and print the plan; write nothing")
    add("--overwrite", action="store_true", help="replace an earlier run with other inputs or settings")
    add("--compact", action="store_true", help="store each map once, with its draws; `himce export` expands them")
    add("--skip-bids-validation", action="store_true", help="accept an input without dataset_description.json")
    add("--version", action="version", version=f"himce-bids {__version__}")
    add("--bids-exec-spec", action=_Descriptor, nargs=0, help="print the Boutiques descriptor and exit")

    add = parser.add_argument_group("which maps").add_argument
    add(
        "--select",
        **many(
            metavar="KEY=VALUE",
            help="entities to match, such as contrast=faces or run=1,2 (default: "
            "every series of known scalar maps in a shared space)",
        ),
    )
    add("--bids-filter-file", type=path, metavar="FILE", help="JSON file of entities to match")
    add("--join", **many(metavar="ENTITY", help="take maps that differ in these entities for one series"))
    add("--session-label", **many(metavar="LABEL", help="sessions to use"))
    add(
        "--participant-label",
        **many(metavar="LABEL", help="whose files to write; the model still sees the whole cohort"),
    )
    add("--exclude-participant", **many(metavar="LABEL", help="who is left out of the model and the output"))
    add("--derivatives", **many(type=path, metavar="DIR", help="further datasets with subjects' masks or tables"))

    add = parser.add_argument_group("where to impute").add_argument
    add(
        "--missing",
        choices=("auto", "nan", "zero", "mask"),
        help="what marks a gap (default: auto, which is non-finite "
        "values, the outside of the subject's mask, and zero unless that is a real value)",
    )
    add("--trust-masks", action="store_true", help="use masks even where their names leave it open whose they are")
    add(
        "--rims",
        choices=("keep", "replace", "trust"),
        help="diluted or noisy values beside gaps: keep them in the files but distrust them (default), "
        "replace them too, or trust them unseen",
    )
    add(
        "--atlas",
        **many(
            type=path,
            metavar="FILE",
            help="label image of ROIs; for GIFTI, one per hemisphere (default: compact patches)",
        ),
    )
    add("--atlas-labels", type=path, metavar="FILE", help="table of ROI names (default: the one beside the atlas)")
    add("--roi", **many(metavar="LABEL", help="impute only these ROIs, by name or number"))
    add("--mask", **many(type=path, metavar="FILE", help="analysis mask (default: wherever enough subjects have data)"))
    add(
        "--surface-mesh",
        **many(type=path, metavar="FILE", help="mesh or sphere of each hemisphere (default: fsaverage5)"),
    )
    add(
        "--joint-sessions",
        action="store_true",
        help="impute a subject's sessions together, so that they inform each other",
    )
    add(
        "--impute-absent-sessions", action="store_true", help="with --joint-sessions, also write wholly absent sessions"
    )
    add("--variances", action="store_true", help="also complete each effect's variance map, for --mixed-effects")
    add_imputing(parser)

    add = parser.add_argument_group("group level").add_argument
    add("--contrast", **many(metavar="TERM", help='a term, a column, or "name=a - b" (default: every term of --model)'))
    add("--session-difference", nargs=2, metavar=("A", "B"), help="analyse each subject's session A minus session B")
    add("--name", help="write to group/NAME/, beside other analyses")
    add("--mixed-effects", action="store_true", help="weigh subjects by their variance maps, as FLAME 1 does")
    add("--permutations", type=int, metavar="N", help="shuffles for familywise error; 0 for none (default: 1000)")
    add("--cluster-p", type=float, metavar="P", help="two-sided cluster-forming threshold (default: 0.001)")
    add("--exchangeability", metavar="COLUMN", help="permute only within its levels, such as sites")
    add_pooling(add)
    add(
        "--shift",
        **many(type=float, metavar="SD", help="sensitivity: shift imputed values by these multiples of the voxel SD"),
    )
    add("--shift-group", metavar="COLUMN=LEVEL", help="shift only these subjects' imputed values")
    add_resources(parser)
    return parser


def _command(argv: list[str]) -> list[str]:
    """The command as a message may repeat it: for the whole cohort."""
    words, skipping = ["himce-bids"], False
    for word in argv:
        if word.startswith("-"):
            skipping = word.replace("_", "-").startswith(("--participant-label", "--overwrite"))
        if not skipping:
            words.append(word)
    return words


def _run(argv: list[str]) -> Any:
    arguments = build_parser().read(argv)
    if arguments.analysis_level not in ANALYSIS_LEVELS:
        raise UnknownLevel(f"Unknown analysis level {arguments.analysis_level!r}. Use participant or group.")
    from ..runtime.options import Imputing, Inputs, Resources, Testing
    from .terminal import progress, start_logging

    start_logging(arguments.verbose)
    inputs, resources = build(Inputs, arguments), build(Resources, arguments)
    flags = {"dry_run": arguments.dry_run, "overwrite": arguments.overwrite, "progress": progress}
    if arguments.analysis_level == "group":
        from ..workflows import group

        return group.run(inputs, arguments.output_dir, build(Testing, arguments), resources, **flags)
    from ..workflows import participant

    return participant.run(
        inputs,
        arguments.output_dir,
        build(Imputing, arguments),
        resources,
        compact=arguments.compact,
        command=_command(argv),
        **flags,
    )


def main(argv: list[str] | None = None) -> int:
    return finish(_run, argv)
