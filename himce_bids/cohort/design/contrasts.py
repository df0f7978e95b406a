"""From a model's matrix and the user's words to contrast matrices."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ...inference.designs import outside_span
from ...runtime.arrays import Array
from ...runtime.errors import DataError, UsageError, some


@dataclass(frozen=True)
class Contrast:
    """`name` goes into file names, and `matrix` is (q, k); q > 1 tests the rows together.

    `direction` says in words what a positive effect means, or what a joint test asks.
    """

    name: str
    description: str
    matrix: Array
    direction: str = ""


@dataclass(frozen=True)
class Terms:
    """A model's column names, the columns of each term, and the short name of each factor such as C(group).

    `references` names the levels that the others are compared with, such as `group[control]`, and their terms.
    """

    columns: list[str]
    indices: dict[str, list[int]]
    factors: dict[str, str]
    references: dict[str, str] = field(default_factory=dict)

    def short(self, text: str) -> str:
        """`C(group, Sum)[S.b]` as `group[b]`."""
        for factor in sorted(self.factors, key=len, reverse=True):
            text = text.replace(factor, self.factors[factor])
        return re.sub(r"\[[TSHD]\.", "[", re.sub(r"\bC\(([^,()]*)\)", r"\1", text))

    def plain(self, text: str) -> str:
        return re.sub(r"[\s`]", "", self.short(text)).casefold()


def check_rank(matrix: pd.DataFrame) -> None:
    n, k = matrix.shape
    if n <= k:
        raise DataError(f"The model has {k} columns but only {n} subjects. Use fewer terms in --model.")
    values = matrix.to_numpy()
    redundant = [name for j, name in enumerate(matrix) if not outside_span(values[:, :j], values[:, [j]])[0]]
    if redundant:
        raise DataError(
            f"The design is rank deficient: {some(redundant)} is constant or follows from the terms "
            "before it. Remove that term from --model."
        )


def _label(text: str) -> str:
    text = text.replace(":", " x ").replace("-", " minus ")
    unaccented = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    first, *rest = re.findall(r"[A-Za-z0-9]+", unaccented) or ["term"]
    return "intercept" if text in ("1", "Intercept") else first + "".join(word[0].upper() + word[1:] for word in rest)


def _columns_named(text: str, terms: Terms) -> list[int] | None:
    """The columns of a term or one column: by its name, its short name, or the one variable or level in it.

    A reference level has none, and an unknown name gives None.
    """
    wanted, whole = terms.plain(text), {"intercept" if term == "1" else term: at for term, at in terms.indices.items()}
    named = whole | {column: [j] for j, column in enumerate(terms.columns) if column not in whole}
    named |= {name: [] for name in terms.references}
    inner = re.compile(rf"(center|scale|standardize|poly|bs|c[rsc])\({re.escape(wanted)}(,[^:]*)?\)")
    for fitting in (
        [at for name, at in named.items() if name == text],
        [at for name, at in whole.items() if terms.plain(name) == wanted],
        [at for name, at in named.items() if terms.short(name) == terms.short(text)],
        [at for name, at in named.items() if terms.plain(name) == wanted],
        [at for name, at in whole.items() if inner.fullmatch(terms.plain(name))],
        [at for name, at in named.items() if re.fullmatch(rf"[^:]*\[{re.escape(text)}\]", terms.short(name))],
        [at for name, at in named.items() if re.fullmatch(rf"[^:]*\[{re.escape(wanted)}\]", terms.plain(name))],
    ):
        if len(fitting) == 1 or len(list(filter(None, fitting))) == 1:
            return max(fitting)
    return None


def _split(text: str, marks: str) -> list[str]:
    """Cut before each of the marks that stands outside brackets, backticks and a number's exponent."""
    pieces, depth, quoted = [""], 0, False
    for letter in text:
        quoted ^= letter == "`"
        depth += (letter in "([") - (letter in ")]")
        if letter in marks and not depth and not quoted and not re.search(r"(?<![\w.])[\d.]+[eE]$", pieces[-1]):
            pieces.append("")
        pieces[-1] += letter
    return pieces


def _weights(text: str, terms: Terms) -> Array:
    """Evaluate a sum of columns, to their weights followed by a constant. Raises KeyError for an unknown name."""
    text, unit = text.strip(), np.eye(len(terms.columns) + 1)
    if re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return np.where(unit[-1], float(text), 0)
    if (found := _columns_named(text, terms)) is not None and len(found) <= 1:
        return unit[found].sum(0)
    if len(pieces := _split(text, "+-")) > 1:
        signed = [(-1 if piece[0] == "-" else 1) * _weights(piece.lstrip("+-"), terms) for piece in pieces if piece]
        return np.sum(signed, axis=0)
    if len(pieces := _split(text, "*/")) > 1:
        left, right = _weights("".join(pieces[:-1]), terms), _weights(pieces[-1][1:], terms)
        if not right[:-1].any() and (right[-1] or pieces[-1][0] == "*"):
            return left * right[-1] if pieces[-1][0] == "*" else left / right[-1]
        if not left[:-1].any() and pieces[-1][0] == "*":
            return left[-1] * right
    elif text.startswith("(") and text.endswith(")"):
        return _weights(text[1:-1], terms)
    raise KeyError(text)


@np.errstate(all="ignore")  # what is not finite is refused later
def _rows(expression: str, terms: Terms) -> Array:
    """A row for each sum between commas, and for each equals sign in `a = b = c`."""
    rows = []
    for row in _split(expression, ","):
        sides = [_weights(side.removeprefix("="), terms) for side in _split(row.removeprefix(","), "=") if side != "="]
        rows += [left - right for left, right in pairwise(sides)] or sides
    return np.reshape(rows, (-1, len(terms.columns) + 1))


def _is_name(left: str, right: str, terms: Terms) -> bool:
    """`a = b` is an equation if a is in the model, unless b draws on a, as in `age=age` or `old=group[old] -
    group[young]`."""
    if not (left.isalnum() and left.isascii()) or right.startswith("="):
        return False
    if (own := _columns_named(left, terms)) is None:
        return True
    with suppress(KeyError):
        return bool(set(own) & set(_columns_named(right, terms) or np.flatnonzero(_rows(right, terms).any(0))))
    return False


def _direction(column: str, terms: Terms) -> str:
    """Of one coefficient."""

    def part(name: str) -> str:
        level = re.fullmatch(r"(.*)\[T\.(.*)\]", name)
        if not level:
            short = terms.short(name)
            return (
                f"{short} > the mean of its levels"
                if "[S." in name
                else f"{short} > 0"
                if "[" in name
                else f"increase with {short}"
            )
        factor = terms.short(level[1])
        reference = next(
            (own[len(factor) + 1 : -1] for own in terms.references if own.startswith(f"{factor}[")), "the reference"
        )
        return (
            f"{factor} " * (not level[2][:1].isalpha() or len(level[2]) < 3 or level[2] in ("True", "yes"))
            + f"{level[2]} > {reference}"
        )

    if column == "Intercept":
        return "mean > 0" + ", where the other terms are zero" * (len(terms.columns) > 1)
    first, *others = parts = [own.lstrip(":") for own in _split(column, ":")]
    text = part(first) if not others else " x ".join(f"({part(own)})" for own in parts)
    # In a model with interactions, a lower term holds only where its partners are zero.
    larger = [{own.lstrip(":") for own in _split(name, ":")} for name in terms.columns]
    partners = {
        re.sub(r"\[.*\]$", "", terms.short(own)) for names in larger if names > set(parts) for own in names - set(parts)
    }
    levels = {own.partition("[")[0]: own.partition("[")[2][:-1] for own in terms.references}
    return text + "".join(f", at {name} = {levels.get(name, 0)}" for name in sorted(partners))


def _one(text: str, terms: Terms) -> Contrast:
    name, equals, expression = map(str.strip, text.replace("\u2212", "-").partition("="))
    if not (equals and _is_name(name, expression, terms)):
        name, expression = _label(terms.short(text)), text.replace("\u2212", "-").strip()
    if indices := _columns_named(expression, terms):
        names = [terms.columns[j] for j in indices]
        about = f"Joint test of {some(names)}" if len(names) > 1 else f"Coefficient of {names[0]}"
        direction = f"any effect of {terms.short(expression)}" if len(names) > 1 else _direction(names[0], terms)
        return Contrast(name, about, np.eye(len(terms.columns))[indices], direction)
    try:
        rows = _rows(expression, terms)
    except KeyError as error:
        raise DataError(
            f"--contrast {text!r} is not in the model: {error} is not one of its columns. Give a term, a column, or a "
            f'sum of columns such as "name=a - b". The columns are: '
            f"{', '.join(terms.columns)}."
        ) from None
    if (
        not len(rows)
        or not np.isfinite(rows).all()
        or rows[:, -1].any()
        or np.linalg.matrix_rank(rows[:, :-1]) < len(rows)
    ):
        raise UsageError(
            f"--contrast {text!r} must be independent sums of columns, without a constant. A reference level alone "
            "has no coefficient."
        )
    sides = [own.lstrip("-=").strip() for own in _split(expression, "-=")]
    is_pair = len(sides) == 2 and all(own and _columns_named(own, terms) is not None for own in sides)
    plain = (
        re.sub(r"^[^:]*\[(.*)\]$", r"\1", own) if len({one.partition("[")[0] for one in sides}) == 1 else own
        for own in sides
    )
    direction = (
        f"any of {expression}"
        if len(rows) > 1
        else " > ".join(plain)
        if is_pair
        else " > ".join([*expression.split("=", 1), "0"][:2])
    )
    return Contrast(name, f"Contrast {expression}", rows[:, :-1], direction)


def parse_contrasts(texts: Sequence[str], terms: Terms) -> list[Contrast]:
    """The named contrasts; by default every term but the intercept, or else the intercept."""
    every = [term for term in terms.indices if term != "1"] or ["intercept"]
    contrasts = [_one(text, terms) for text in dict.fromkeys(texts or every)]
    names = [contrast.name.lower() for contrast in contrasts]
    if len(set(names)) < len(names) and any("=" in text for text in texts):
        raise UsageError(
            f"Two contrasts would share a file name among {some(contrast.name for contrast in contrasts)}. Name "
            "them, as in --contrast first=a second=b."
        )
    # Names in other scripts all become "term".
    return [
        replace(contrast, name=f"{contrast.name}{number}") if names.count(name) > 1 else contrast
        for number, (name, contrast) in enumerate(zip(names, contrasts, strict=True), 1)
    ]
