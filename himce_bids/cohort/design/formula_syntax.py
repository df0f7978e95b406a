"""What a formula may hold: columns, arithmetic and the listed functions.

formulaic runs the parts of a formula as Python. So every column gets a plain alias first, whatever its name is like,
and every part is checked before it runs.
"""

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.errors import UsageError

_ARITHMETIC = [
    *("abs", "sqrt", "square", "power", "exp", "exp2", "log", "log2", "log10", "log1p", "sin", "cos", "tanh"),
    *("arctanh", "sign", "floor", "round", "minimum", "maximum", "clip", "where", "mean", "median", "std"),
]
# What formulaic lacks, or has only as np.NAME.
CONTEXT = {name: getattr(np, name) for name in _ARITHMETIC}
_CODINGS = ["Treatment", "Sum", "Helmert", "Diff", "Poly"]
_CODINGS += [f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")]
_BASES = ("poly", "bs", "cr", "cs", "cc")
FUNCTIONS = ("C", "I", "center", "scale", "standardize", *_BASES, *_ARITHMETIC)
_CALLABLE = {*FUNCTIONS, *_CODINGS, *(f"np.{name}" for name in _ARITHMETIC)}
_METHODS = ("mean", "median", "std", "min", "max")
# No real model has a higher power or more basis functions, and absurd ones would take for ever.
HIGHEST_POWER, MOST_BASES = 10, 100
MOST_CROSSINGS = 8

_TOKEN = re.compile(
    r"""Q\(\s*(?P<quote>['"])(?P<quoted>.*?)(?P=quote)\s*\)|`(?P<ticked>[^`]*)`|'[^']*'|"[^"]*"
    |(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])
    |(?P<word>[^\s()\[\]{}+\-*/^%:~,=<>!&|'"`;@\\]+)(?=\s*(?P<next>\(|=(?!=))?)""",
    re.VERBOSE,
)
_ALIAS = re.compile(r"column_(\d+)_")
_BAR = re.compile(
    r"`[^`]*`|(?P<plus>\+\s*)?\((?P<slopes>(?:[^()|]|\([^()]*\))*)\|\|?(?P<groups>[^()|]+)\)(?=\s*(?:[+-]|$))"
)
_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Constant, ast.Load, ast.List, ast.Tuple),
    *(ast.Dict, ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UnaryOp, ast.USub, ast.UAdd, ast.Invert, ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


@dataclass(frozen=True)
class Aliased:
    """A formula as the user `typed` it, and its `text` with an alias for each of its `columns`."""

    typed: str
    text: str
    columns: list[str]

    @property
    def aliases(self) -> dict[str, str]:
        return {f"column_{number}_": name for number, name in enumerate(self.columns)}

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda found: self.aliases.get(found[0], found[0]), text)

    def error(self, reason: str) -> UsageError:
        return UsageError(f"--model {self.typed!r} cannot be evaluated: {self.restore(reason)}")


def with_aliases(formula: str) -> Aliased:
    columns: list[str] = []

    def alias(name: str) -> str:
        if name not in columns:
            columns.append(name)
        return f"column_{columns.index(name)}_"

    def rename(token: re.Match[str]) -> str:
        word, before = token["word"], token.string[: token.start()].rstrip()
        if word is None:
            name = token["ticked"] if token["quoted"] is None else token["quoted"]
            return token[0] if name is None else alias(name)
        if token["next"] == "(" and word not in _CALLABLE:
            column, _, method = word.rpartition(".")
            if not column or column == "np" or method not in _METHODS:
                raise Aliased(formula, "", []).error(
                    f"{word} is not among its functions, which are {', '.join(FUNCTIONS)}."
                )
            return f"{alias(column)}.{method}"
        is_argument = before.endswith((",", "="))
        is_operator = word == "in" and before.endswith("%")
        constant = is_argument and word in (*_CODINGS, "True", "False", "None")
        return word if token["next"] or constant or is_operator else alias(word)

    text = _TOKEN.sub(rename, formula.strip().removeprefix("~").replace("\u2212", "-"))
    aliased = Aliased(formula, text, columns)
    _check_operators(aliased)
    return aliased


def _check_operators(formula: Aliased) -> None:
    """Refuse what means something else between terms than in arithmetic, or nothing at all."""
    outer, count = re.sub(r"""'[^']*'|"[^"]*\"""", "", formula.text), 1
    while count:  # leave out the arguments of functions, from the inside
        outer, count = re.subn(r"[\w.]+\s*\((?:[^()]|\([^()]*\))*\)|\{[^{}]*\}", "call", outer)
    if "~" in outer:
        raise UsageError('--model takes only the right-hand side of a formula, such as "age + group".')
    if "|" in outer:
        raise formula.error("a term with a bar is added in brackets, as in age + (1 | subject).")
    if power := re.search(r"(\w+|\(\s*\w+\s*\))\s*(?:\*\*|\^)\s*(\d+)", outer):
        base = power[1].strip("() ").replace("call", "x")
        raise formula.error(f"between terms, a power would change nothing. Write I({base} ** {power[2]}).")
    powers = map(int, re.findall(r"(?:\*\*|\^)\s*(\d+)", outer))
    if max([*powers, *(part.count("*") for part in outer.split("+"))]) > MOST_CROSSINGS:
        raise formula.error("it has too many interactions. Name those that you need with a colon.")


def _number(node: ast.AST) -> float:
    """NaN unless the node is a plain number."""
    try:
        return float(ast.literal_eval(node))
    except (ValueError, TypeError, OverflowError):
        return np.nan


def _fault(node: ast.AST) -> str | None:
    if not isinstance(node, _NODES):
        return "only columns, arithmetic and the listed functions are allowed"
    if isinstance(node, ast.Attribute):
        name = ast.unparse(node)
        if name not in _CALLABLE and not re.fullmatch(rf"{_ALIAS.pattern}\.({'|'.join(_METHODS)})", name):
            return f"{name} is not among its functions"
    if isinstance(node, ast.Name) and not _ALIAS.fullmatch(node.id) and node.id not in (*_CALLABLE, "np", "contr"):
        return f"{node.id} is neither a column nor a listed function"
    if isinstance(node, ast.keyword) and (node.arg is None or node.arg.startswith("_") or node.arg == "out"):
        return "that argument is not allowed"
    if isinstance(node, ast.BinOp):
        for side in (node.left, node.right):
            if isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes):
                return "arithmetic takes numbers"
        of_numbers = isinstance(node.op, ast.Pow) and not _ALIAS.search(ast.unparse(node))
        if of_numbers and not (abs(_number(node.right)) <= HIGHEST_POWER and np.isfinite(_number(node.left))):
            return "that power is too high"
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _BASES:
        sizes = [*node.args[1:2], *(word.value for word in node.keywords if word.arg in ("df", "degree"))]
        if not all(0 <= _number(size) <= MOST_BASES for size in sizes):
            return f"degrees must be plain numbers up to {MOST_BASES}"
    return None


def checked_tree(formula: Aliased, factor: Any) -> ast.expr | None:
    """The syntax tree of one of formulaic's factors, if it is one that may run; None for a number."""
    if factor.eval_method.value == "literal":
        return None
    tree = ast.parse(factor.expr.strip(), mode="eval")
    for node in ast.walk(tree):
        if fault := _fault(node):
            raise formula.error(f"in {factor.expr}, {fault}.")
    return tree.body


def split_bars(formula: str) -> tuple[str, list[list[str]], list[str]]:
    """The fixed terms; the columns of each grouping, as (1 | family/subject) has two; and those left of the bars."""
    groupings, slopes = [], []

    def take(found: re.Match[str]) -> str:
        before = formula[: found.start()]
        if (
            not found["groups"]
            or before.count("(") != before.count(")")
            or not (found["plus"] or not before.strip(" ~"))
        ):
            return found[0]
        nested: list[str] = []
        for level in found["groups"].split("/"):
            if not re.fullmatch(
                rf"{_ALIAS.pattern}(:{_ALIAS.pattern})*", (aliased := with_aliases(level)).text.replace(" ", "")
            ):
                raise Aliased(formula, "", []).error(
                    "right of a bar go columns, as in (1 | subject) or (1 | family/subject)."
                )
            groupings.append(nested := [*nested, *aliased.columns])
        slopes.extend(with_aliases(found["slopes"]).columns)
        return ""

    fixed = _BAR.sub(take, formula)
    return fixed.strip(" ~").removeprefix("+").strip() or "1" if groupings else formula, groupings, slopes
