"""Which covariates enter the imputation model."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...engine.block import design
from ...runtime.arrays import Array
from ...runtime.errors import DataError, Problems, some
from ...runtime.events import Events
from ...runtime.text import fold
from .contrasts import check_rank
from .expectations import BATCH
from .formula_syntax import split_bars
from .formulas import model_matrix
from .participants import Participants
from .visits import SESSION

# Columns that nobody asked for may take a sixth of the degrees of freedom, or a third where half of the subjects are
# missing. Their number is capped for time, which grows with its square.
SUBJECTS_PER_COLUMN = 6
MOST_AUTOMATIC = 20
# A level with fewer subjects is not chosen automatically: its effect cannot be told from theirs.
LEVEL_SIZE = 3
_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|ids|[eg]?uid|eid|rid|mrn|key|idx|index|no|nr|num|number|code|unnamed.*))$|[a-z](ID|Id)$"
    r"|(?i:^(subj|sub|subject|participant|record|row|scan|study|family|pat|patient)(id|no|num)?$)"
)


def encode(values: pd.Series, smallest: int) -> tuple[Array, str]:
    """A covariate's columns (n, c), and how its gaps and rare levels were handled."""
    absent, notes, values = values.isna(), [], values.astype(object) if values.dtype == "category" else values
    if values.dtype.kind == "f":
        columns = [values.fillna(values.mean()).to_numpy()]
    else:
        sizes = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
        columns = [(values == level).to_numpy(float) for level in sizes.index[1:] if sizes[level] >= smallest]
        columns = [np.where(absent, column[~absent].mean(), column) for column in columns]
        if (sizes[1:] < smallest).any():
            notes.append(f"the rare levels {some(sizes.index[1:][sizes[1:] < smallest])} count as {sizes.index[0]}")
    if absent.any():
        flagged = absent.sum() >= LEVEL_SIZE and bool(columns)
        columns += [absent.to_numpy(float)] if flagged else []
        notes.append(
            f"it is missing for {some(values.index[absent])}, who are kept with the cohort's mean"
            + (" and an indicator" if flagged else "")
        )
    return np.array(columns).reshape(-1, len(values)).T, "; ".join(notes)


def is_identifier(name: str, values: pd.Series) -> bool:
    """Whole numbers that mostly differ and are named like an identifier, count the rows, or repeat the labels."""
    known = values.dropna()
    if values.dtype.kind != "f" or (known % 1).any() or known.nunique() <= max(len(known) / 2, 2):
        return False
    labels = pd.to_numeric(known.index.str.replace(r"\D", "", regex=True), errors="coerce")
    counts_rows = known.is_unique and known.min() <= 1 and np.ptp(known) == len(known) - 1
    return bool(_IDENTIFIER.search(name) or counts_rows or np.array_equal(known, labels))


def _precedence(name: str) -> int:
    """Age and sex come first, as most studies adjust for them."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    exact = {"age": 0, "sex": 1, "gender": 2}.get(fold(name))
    return exact if exact is not None else 3 if {"age", "sex", "gender"} & set(map(str.lower, words)) else 4


def _relevance(values: pd.Series, outline: Array | None) -> float:
    """The adjusted R^2 for the amount of data that a subject has, plus its mean over the data, as in mice's
    quickpred."""
    if outline is None or _unusable(values):
        return 0
    basis = np.linalg.qr(design(encode(values, LEVEL_SIZE)[0], len(values)))[0]
    outline = outline[:, (np.isfinite(outline).mean(0) > 0.5) | (np.arange(outline.shape[1]) == 0)]
    centred = np.nan_to_num(outline - np.nanmean(outline, axis=0))
    totals, chance = np.sum(centred**2, axis=0), (basis.shape[1] - 1) / (len(values) - 1)
    shares = np.where(
        totals > 0, np.sum((basis.T @ centred) ** 2, axis=0) / np.where(totals > 0, totals, 1) - chance, 0
    )
    return round((shares[0] + shares[1:].sum() / max(np.count_nonzero(totals[1:]), 1)) / (1 - chance), 9)


def _unusable(values: pd.Series) -> str | None:
    count, distinct = values.notna().sum(), values.nunique()
    if distinct < 2:
        return "it is constant" if distinct else "it is empty"
    if values.dtype.kind != "f" and distinct > max(count / 2, 2):
        return "it is free text or has about one level per subject"
    return None


def choose_covariates(
    participants: Participants,
    named: Sequence[str] | None,
    formula: str | None,
    events: Events,
    outline: Array | None = None,
    by_session: bool = False,
    expected: bool = False,
) -> tuple[Array, list[str]]:
    """The design (n, k) and the names in it: the model's terms, then the named or all usable columns.

    `outline` holds for each subject how much of its data is observed, and then some of those data. A missing term is
    its `expected` value, or else the mean.
    """
    frame, problems = participants.frame, Problems()
    n = len(frame)
    X, used, variables = np.empty((n, 0)), [], []
    if formula:
        model = model_matrix(formula, participants, events, BATCH * expected)
        try:
            check_rank(model.matrix)
        except DataError as fault:
            events.warn(f"The group level will refuse this model. {fault}")
        X = model.matrix.reindex(frame.index).fillna(model.matrix.mean()).to_numpy()
        used, variables = [term for term in model.terms.indices if term != "1"], model.variables
        if model.dropped:
            events.warn(
                f"A term of --model is missing or unlisted for {some(model.dropped)}. They are imputed at the "
                "cohort's mean of the terms, and the group level will leave them out."
                + " To keep them, add --impute-covariates."
                * (not expected)
            )
        for name, lacks in model.lacking.items():
            events.note(
                f"{name} is missing for {some(lacks.index[lacks])}, and is expected from the model's other terms."
            )
    candidates = (
        sorted(frame, key=lambda name: (_precedence(name), -_relevance(frame[name], outline))) if named is None else []
    )
    if (
        participants.visits is not None
        and not by_session
        and SESSION not in variables
        and (sessions := encode(participants.visits[SESSION], LEVEL_SIZE)[0]).size
    ):
        X, used, variables = np.c_[X, sessions], [*used, SESSION], [*variables, SESSION]
    grouped = {participants.find(name) for names in split_bars(formula or "1")[1] for name in names}
    candidates = [
        name for name in candidates if name not in grouped and (name != SESSION or participants.visits is None)
    ]
    for name in named or ():
        with problems.collect():
            candidates.append(participants.require(name, "--covariates"))
    for error in participants.unreadable.values() if named is None else ():
        events.warn(f"A covariate was left out. {error}")
    room = min(participants.subjects.nunique() // SUBJECTS_PER_COLUMN, MOST_AUTOMATIC)
    left_out: dict[str, list[str]] = {}
    for name in dict.fromkeys(candidates):
        if name in variables:
            continue
        values = frame[name]
        reason = "it is an identifier" if named is None and is_identifier(name, values) else _unusable(values)
        if reason is None:
            coded = participants.is_coded(name) or (named is None and re.search(r"(?i:[\W_]id)$|[a-z]I[Dd]$", name))
            if coded and values.dtype.kind == "f" and 2 < values.nunique() <= n / LEVEL_SIZE:
                values = participants.cells[name]
                events.note(f"Covariate {name}: its numbers were taken for the codes of levels.")
            columns, handling = encode(values, LEVEL_SIZE if named is None else 1)
            before, after = design(X, n).shape[1], design(np.c_[X, columns], n).shape[1]
            if after == before:
                reason = "it is collinear with the covariates before it" if columns.size else "its levels are rare"
            elif named is None and frame[name].isna().mean() > 0.5:
                reason = "it is mostly missing"
            elif named is None and after - 1 > room:
                reason = f"{n} subjects carry only {room} column{'s' * (room != 1)}; choose with --covariates"
        if reason is None:
            X, used, variables = np.c_[X, columns], [*used, name], [*variables, name]
            participants.use(name, events)
            if handling:
                events.note(f"Covariate {name}: {handling}.")
        elif named is None:
            left_out.setdefault(reason, []).append(name)
        else:
            problems.add(
                DataError(
                    f"{participants.sources[name]}: the covariate {name} cannot be used, as "
                    f"{reason}. Remove it from --covariates."
                )
            )
    for reason, names in left_out.items():
        events.warn(f"Covariate {some(names)} left out: {reason}.")
    for name in variables:
        if participants.unlisted[name]:
            problems.add(
                DataError(
                    f"{participants.sources[name]} has no row for {some(participants.unlisted[name])}"
                    ". Add rows, leave them out with --exclude-participant, or use no covariates "
                    "by giving --covariates without names."
                )
            )
    matrix = _by_session(X, participants.visits) if by_session else design(X, n)
    if matrix.shape[1] > 1 and matrix.shape[1] + 3 >= n:
        problems.add(
            DataError(
                f"{n} subjects cannot carry {matrix.shape[1] - 1} covariate columns "
                f"({some(used)}). Use fewer in --covariates and --model."
            )
        )
    problems.raise_any()
    events.note(f"Covariates in the imputation model: {', '.join(used) or 'none'}.")
    return matrix, used


def _by_session(X: Array, visits: pd.DataFrame) -> Array:
    """For sessions that are analysed apart or as differences: each has its own slopes, on every visit's covariates."""
    sessions, subject = pd.get_dummies(visits[SESSION]).to_numpy(bool), pd.factorize(visits["subject"])[0]
    X = np.c_[np.ones(len(X)), X]
    first, wide = np.unique(subject, return_index=True)[1], []
    for rows in sessions.T:  # a subject who lacks this session gets its first one's values
        own = X[first]
        own[subject[rows]] = X[rows]
        wide.append(own[subject])
    return design((sessions[:, :, None] * np.hstack(wide)[:, None]).reshape(len(X), -1), len(X))
