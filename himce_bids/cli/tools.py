"""`himce`: the demo, tables, and the exchange of maps with other tools."""

import argparse
from typing import Any

from .._version import __version__
from .common import Parser, add_imputing, add_pooling, add_resources, build, many, path
from .exits import finish

SPREADS = {
    "variances": "variance maps: FSL's varcope, nilearn's effect_variance",
    "standard-errors": "maps of standard errors",
    "t-maps": "t maps: SPM's spmT, AFNI's Tstat",
}


def _add_import(commands: Any) -> None:
    command = commands.add_parser("import", help="make a dataset of maps from FSL, SPM, AFNI, CAT12 or FreeSurfer")
    add, source = command.add_argument, command.add_mutually_exclusive_group(required=True).add_argument
    add("destination", type=path, metavar="DEST", help="a new folder")
    source("--maps", metavar="PATTERN", help="a path with {subject}, and perhaps {session}, * and AFNI's [label]")
    source("--stack", type=path, metavar="FILE", help="a 4D file, in the order of --participants")
    source(
        "--table", type=path, metavar="FILE", help="participant_id and map, with variance, mask, session, covariates"
    )
    add("--participants", type=path, metavar="FILE", help="a table of subjects and covariates, or FSL's design.mat")
    add("--exclude-participant", **many(metavar="LABEL", help="what --maps finds, but is not to be imported"))
    add("--variances", metavar="PATTERN", help="variance or t maps (default: FEAT's and AFNI's own)")
    add("--masks", metavar="PATTERN", help="the subjects' masks (default: FEAT's and AFNI's own)")
    add("--surface-mesh", **many(type=path, metavar="FILE", help="each hemisphere's mesh (default: FreeSurfer's)"))
    add("--space", metavar="LABEL", help="the template's name, such as MNI152NLin6Asym")
    add("--contrast", metavar="NAME", help="the contrast's name, whatever the files say")
    command.set_defaults(verbose=False)


def _add_export(commands: Any) -> None:
    command = commands.add_parser("export", help="write the imputations as datasets, or as stacks for other tools")
    add = command.add_argument
    add("output_dir", type=path, metavar="OUT_DIR", help="a full or compact output of himce-bids")
    add("destination", type=path, metavar="DEST", help="a new folder")
    add("--imputations", **many(type=int, default=[], metavar="NUMBER", help="which to write, from 1 (default: all)"))
    add("--select", **many(default=[], metavar="KEY=VALUE", help="entities of the series to write (default: all)"))
    add("--stack", action="store_true", help="one 4D file per series, in the order of DEST/participants.tsv")
    command.set_defaults(verbose=False)


def build_parser() -> Parser:
    parser = Parser(prog="himce", description="Companions of the BIDS App himce-bids.")
    parser.add_argument("--version", action="version", version=f"himce-bids {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="simulate a cohort, run both levels, and score them against the truth")
    demo.add_argument("output_dir", type=path, metavar="OUT_DIR")
    demo.add_argument("--random-seed", type=int, default=0, metavar="SEED", help="seed of the cohort and the draws")
    demo.add_argument("--simulate-only", action="store_true", help="write the cohort to OUT_DIR/input, and stop")
    add_resources(demo)

    table = commands.add_parser(
        "table",
        help="impute a wide or long TSV or CSV table",
        usage="himce table IN.tsv OUT_DIR [options]",
        description="A wide table has one row per subject. With --block or --position the table "
        "is long, and each value column is imputed apart.",
    )
    add = table.add_argument
    add("table", type=path, metavar="IN.tsv")
    add("output_dir", type=path, metavar="OUT_DIR")
    add("--id", metavar="COLUMN", help="subject identifiers (default: participant_id or the like)")
    add("--values", **many(metavar="COLUMN", help="columns to impute (default: all other numeric ones)"))
    add("--block", metavar="COLUMN", help="long tables: the tract, sensor or ROI")
    add("--position", **many(metavar="COLUMN", help="long tables: the node or time, or several coordinates"))
    add("--split-names", metavar="SEPARATOR", help="wide tables: read a name such as CST_12 as block and position")
    add("--covariate-table", type=path, metavar="FILE", help="a further table with one row per subject")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, where the table leaves it in doubt")
    add("--overwrite", action="store_true", help="replace an earlier run with other inputs or settings")
    add_imputing(table)
    add_resources(table)

    _add_import(commands)
    _add_export(commands)

    pool = commands.add_parser("pool", help="pool maps that FSL, SPM, AFNI or nilearn made on each imputation")
    add = pool.add_argument
    add("output_dir", type=path, metavar="OUT_DIR")
    add("--effects", **many(type=path, required=True, metavar="FILE", help="one effect map per imputation"))
    spreads = pool.add_mutually_exclusive_group(required=True)
    for name, text in SPREADS.items():
        spreads.add_argument(
            f"--{name}", dest=name, **many(type=path, metavar="FILE", help=f"{text}; in the same order")
        )
    add("--dof", type=float, required=True, help="residual degrees of freedom of one analysis")
    add("--name", default="pooled", help="contrast name for the files (default: pooled)")
    add_pooling(add)
    add("--overwrite", action="store_true", help="replace earlier maps of this name")
    pool.set_defaults(verbose=False, alpha=0.05, df_method="barnard-rubin")
    return parser


def _pool(arguments: argparse.Namespace) -> Any:
    from ..workflows import pool

    kind = next(name for name in SPREADS if getattr(arguments, name))
    return pool.run(
        arguments.effects,
        getattr(arguments, kind),
        kind,
        arguments.output_dir,
        dof=arguments.dof,
        df_method=arguments.df_method,
        name=arguments.name,
        alpha=arguments.alpha,
        overwrite=arguments.overwrite,
    )


def _run(argv: list[str]) -> Any:
    arguments = build_parser().read(argv)
    from ..runtime.options import Importing, Imputing, Resources
    from .terminal import progress, start_logging

    start_logging(arguments.verbose)
    if arguments.command == "pool":
        return _pool(arguments)
    if arguments.command == "import":
        from ..workflows import import_maps

        return import_maps.run(build(Importing, arguments), arguments.destination, progress)
    if arguments.command == "export":
        from ..workflows import export

        places = arguments.output_dir, arguments.destination
        return export.run(*places, arguments.imputations, arguments.select, arguments.stack, progress)
    if arguments.command == "demo":
        from ..workflows import demo

        return demo.run(
            arguments.output_dir, arguments.random_seed, build(Resources, arguments), progress, arguments.simulate_only
        )
    from ..inputs.tables.layout import ColumnRoles
    from ..workflows import table

    return table.run(
        arguments.table,
        arguments.output_dir,
        build(ColumnRoles, arguments),
        build(Imputing, arguments),
        build(Resources, arguments),
        overwrite=arguments.overwrite,
        progress=progress,
    )


def main(argv: list[str] | None = None) -> int:
    return finish(_run, argv)
