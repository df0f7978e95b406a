"""`himce`: the demo, tables, and the exchange of maps with other tools."""

from typing import Any

from .._version import __version__
from .common import (
    ANALYSIS_LEVELS,
    Options,
    Parser,
    add_imputing,
    add_pooling,
    add_resources,
    add_running,
    add_testing,
    build,
    path,
    repeatable,
    warn_of_other_level,
)
from .exits import finish

SPREADS = {
    "variances": "variance maps: FSL's varcope, nilearn's effect_variance",
    "standard-errors": "maps of standard errors",
    "t-maps": "t maps: SPM's spmT, AFNI's Tstat",
}


def _add_demo(command: Parser) -> None:
    add = Options(command)
    command.add_argument("output_dir", type=path, metavar="OUT_DIR")
    add.value("--random-seed", "SEED", "seed of the cohort and the draws", int, default=0)
    add.flag("--simulate-only", "write the cohort to OUT_DIR/input, and stop")
    add_resources(command)
    command.set_defaults(overwrite=True)


def _add_table(command: Parser) -> None:
    command.usage, add = "himce table IN.tsv OUT_DIR [participant|group] [options]", Options(command)
    command.description = (
        "A wide table has one row per subject. With --block or --position the table is long, and each value column is "
        "imputed apart. The participant level imputes, and the group level tests every column or position."
    )
    add.value("table", "IN.tsv", "a TSV or CSV file", path)
    add.value("output_dir", "OUT_DIR", "the output folder", path)
    add.value("level", "LEVEL", "participant (default) or group", nargs="?", choices=ANALYSIS_LEVELS)
    add.value("--id", "COLUMN", "subject identifiers (default: participant_id or the like)")
    add.value("--session", "COLUMN", "the visit, in a table with a row per scan (default: session_id)")
    add.values("--values", "COLUMN", "columns to impute (default: all other numeric ones)")
    add.value("--block", "COLUMN", "long tables: the tract, sensor or ROI")
    add.values("--position", "COLUMN", "long tables: the node or time, or several coordinates")
    add.value("--split-names", "SEPARATOR", "wide tables: read a name such as CST_12 as block and position")
    add.value("--covariate-table", "FILE", "a further table with one row per subject")
    text = "continuous, positive, count, binary, categorical, or ordered[:LOW,...,HIGH] (default: recognised)"
    add.values("--kind", "COLUMN=KIND", text)
    add.flag("--impute-absent-groups", "also draw a column or a block for a group in which nobody has it")
    add.choice("--missing", "auto nan zero", "whether a zero is a gap (default: auto, by the kind of measure)")
    add.choice("--decimal", ". ,", "the decimal mark, where the table is ambiguous", metavar="MARK")
    add.values("--exclude-participant", "LABEL", "who is left out of the model and the output")
    add_running(command)
    add_imputing(command)
    add_testing(command)
    add_resources(command)


def _add_import(command: Parser) -> None:
    add, source = Options(command), Options(command.add_mutually_exclusive_group(required=True))
    add.value("destination", "DEST", "a new folder", path)
    source.value("--maps", "PATTERN", "a path with {subject}, and perhaps {session}, * and AFNI's [label]")
    source.value("--stack", "FILE", "a 4D file or a .npy of matrices, in the order of --participants")
    source.value("--table", "FILE", "participant_id and map, with variance, mask, session, covariates")
    add.value("--participants", "FILE", "a table of subjects and covariates, FSL's design.mat, or an FSGD file")
    add.values("--exclude-participant", "LABEL", "what --maps finds, but is not to be imported")
    add.value("--variances", "PATTERN", "variance, standard-error or t maps (default: FEAT's and AFNI's own)")
    add.value("--masks", "PATTERN", "the subjects' masks (default: FEAT's and AFNI's own)")
    add.values("--surface-mesh", "FILE", "each hemisphere's mesh (default: FreeSurfer's)")
    add.value("--space", "LABEL", "the template's name, such as MNI152NLin6Asym")
    add.value("--contrast", "NAME", "the contrast's name, whatever the files say")
    add.value("--measure", "NAME", "what the maps hold, such as contrast, FA or GM (default: as their names say)")


def _add_export(command: Parser) -> None:
    add = Options(command)
    add.value("output_dir", "OUT_DIR", "a full or compact output of himce-bids", path)
    add.value("destination", "DEST", "a new folder", path)
    add.values("--imputations", "NUMBER", "which to write, from 1 (default: all)", int, default=[])
    add.values("--select", "KEY=VALUE", "entities of the maps to write (default: all)", default=[])
    add.flag("--stack", "one 4D file per type of map, in the order of DEST/participants.tsv")
    add.flag(
        "--positive-definite", "raise the negative eigenvalues of matrices, which changes all of their edges a little"
    )
    add.flag("--uncompressed", "write .nii in place of .nii.gz, as SPM needs")


def _add_pool(command: Parser) -> None:
    add, spreads = Options(command), Options(command.add_mutually_exclusive_group(required=True))
    add.value("output_dir", "OUT_DIR", "the folder for the pooled maps", path)
    add.values("--effects", "FILE", "one effect map per imputation; a sub-brick as FILE[label]", required=True)
    for name, text in SPREADS.items():
        spreads.values(f"--{name}", "FILE", f"{text}; in the same order", dest=name)
    add.value("--dof", None, "residual degrees of freedom of one analysis", float, required=True)
    add.value("--name", None, "contrast name for the files (default: pooled)", default="pooled")
    add_pooling(add)
    add.flag("--overwrite", "replace earlier maps of this name")
    command.set_defaults(alpha=0.05, df_method="barnard-rubin")


def build_parser() -> Parser:
    parser = Parser(prog="himce", description="Companions of the BIDS App himce-bids.")
    parser.add_argument("--version", action="version", version=f"himce-bids {__version__}")
    command = parser.add_subparsers(dest="command", required=True).add_parser
    _add_demo(command("demo", help="simulate a cohort, run both levels, and score them against the truth"))
    _add_table(command("table", help="impute and analyse a wide or long TSV or CSV table"))
    _add_import(command("import", help="make a dataset of maps from FSL, SPM, AFNI, CAT12 or FreeSurfer"))
    _add_export(command("export", help="write the imputations as datasets, or as stacks for other tools"))
    _add_pool(command("pool", help="pool maps that FSL, SPM, AFNI or nilearn made on each imputation"))
    return parser


def _run(argv: list[str]) -> Any:
    arguments = build_parser().read(argv)
    from ..runtime.options import Importing, Imputing, Testing
    from .terminal import start

    call = start(arguments, repeatable("himce", argv))
    if arguments.command == "pool":
        from ..workflows import pool

        kind = next(name for name in SPREADS if getattr(arguments, name))
        settings = {name: getattr(arguments, name) for name in ("dof", "df_method", "name", "alpha", "overwrite")}
        return pool.run(arguments.effects, getattr(arguments, kind), kind, arguments.output_dir, **settings)
    if arguments.command == "import":
        from ..workflows import import_maps

        return import_maps.run(build(Importing, arguments), arguments.destination, call.progress)
    if arguments.command == "export":
        from ..workflows import export

        places = arguments.output_dir, arguments.destination
        chosen = arguments.imputations, arguments.select, arguments.stack
        return export.run(*places, *chosen, call.progress, arguments.uncompressed, arguments.positive_definite)
    if arguments.command == "demo":
        from ..workflows import demo

        return demo.run(arguments.output_dir, arguments.random_seed, call, arguments.simulate_only)
    from ..inputs.tables.layout import ColumnRoles
    from ..workflows import table

    given = arguments.table, arguments.output_dir, build(ColumnRoles, arguments)
    warn_of_other_level(build_parser(), arguments, arguments.level)
    if arguments.level == "group":
        return table.analyse(*given, build(Testing, arguments), call)
    return table.impute(*given, build(Imputing, arguments), call)


def main(argv: list[str] | None = None) -> int:
    return finish(_run, argv)
