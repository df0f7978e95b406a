"""A series' figures in words, for the top of the report and for the terminal."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ..imputation.edges.judging import DILUTED, NOISY
from ..runtime.errors import some
from ..spaces.space import PLURAL
from .evidence import EVERYWHERE, FEWEST_BORROWERS, FEWEST_WITHHELD, LARGEST_ERROR, LEAST_COVERAGE
from .rims import KIND_WORDS

# The share of spoiled values that may serve as predictors before the verdict says so.
NEEDED_RIMS = 0.1
TENTATIVE = "Treat findings that rest on imputed values as tentative, and test them with --shift."
NO_GAPS = (
    "Nothing is missing in these maps. They may be unmasked, or hold zeros that are values: then give each subject's "
    "mask. Or they were cut to the intersection, as TBSS's all_FA is: then use the maps from before that step."
)
SHALLOWER = "Treat findings there as tentative, or leave the deepest gaps out with a higher --min-coverage."


def where(scores: dict[str, Any]) -> str:
    """The words that limit a claim to a part of the map."""
    return "" if scores["scope"] == EVERYWHERE else f" {scores['scope']}"


class Concern(NamedTuple):
    finding: str
    remedy: str


def _far_draws(summary: dict[str, Any]) -> Concern:
    far, trusted = summary["far_draws"], (summary["rims"] or {}).get("option") == "trust"
    found = (
        f"Imputed values of {some(far['subjects'], 5)} lie up to {far['farthest']:.0f} SDs"
        if far["subjects"]
        else f"Imputed values lie on average {far['overall']:.1f} SDs"
    )
    return Concern(
        f"{found} from what other subjects have at the same {PLURAL[summary['unit']]}.",
        "Artefacts beside the gaps are the usual cause: run again without --rims trust."
        if trusted
        else "Look for artefacts beside those gaps, and mask them or leave the subjects out.",
    )


def _rim_cautions(rims: dict[str, Any] | None) -> Iterator[Concern]:
    if not rims or rims["option"] == "trust":
        return
    if rims["gapped"] and not rims["examined"]:
        yield Concern(
            "The edges of the gaps could not be examined: too few subjects have data well beyond them.",
            "Look at the most affected subjects for values that fade towards a gap, and mask those values.",
        )
    needed = 1 - rims["set_aside"] / max(rims["values"], 1)
    if rims["affected"] and rims["option"] == "keep":
        yield Concern(
            f"{_spoiled_rims(rims)} The imputation allowed for that, but the values are still in the files, where they "
            "can bias a test.",
            "--rims replace imputes them too.",
        )
    if rims["affected"] and needed > NEEDED_RIMS:
        yield Concern(
            f"{needed:.0%} of the affected values lie where too few subjects are unaffected, so they were neither "
            "treated as missing nor replaced. Imputations beside them are less sure than the checks show.",
            "A --mask that ends further inside the brain leaves them out.",
        )


def _kinds(rims: dict[str, Any]) -> str:
    return " or ".join(KIND_WORDS[kind] for kind in (DILUTED, NOISY) if kind in rims["kinds"]) or "artefactual"


def _spoiled_rims(rims: dict[str, Any]) -> str:
    affected, throughout, rows = rims["affected"], rims["throughout"], rims["rows"]
    who = f"1 {rows[:-1]} has" if affected == 1 else f"{affected:,} {rows} have"
    extent = {0: "along a part", affected: "along most"}.get(throughout, f"{throughout:,} of them along most")
    return f"{who} {_kinds(rims)} values beside gaps, {extent} of their edges."


def _faults(summary: dict[str, Any], tables: dict[str, pd.DataFrame]) -> Iterator[Concern]:
    scores, failed = summary["validation"], tables["blocks"][tables["blocks"]["failed"] != ""]
    if len(failed):
        yield Concern(
            f"{len(failed)} blocks failed numerically and were not imputed: "
            f"{some(f'block {row.block} in {row.roi}' for row in failed.itertuples())}.",
            "Look for extreme values there, or try --transform normal-scores.",
        )
    if summary["far_draws"] and summary["far_draws"]["failed"]:
        yield _far_draws(summary)
    if scores:
        overall = tables["validation"].set_index("scope", drop=False).loc[EVERYWHERE].to_dict()
        worst = min(scores, overall, key=lambda row: row["cov90"])
        if worst["cov90"] < LEAST_COVERAGE:
            yield Concern(
                f"The intervals are too narrow: 90% intervals covered only {worst['cov90']:.0%} of held-out "
                f"values{where(worst)}, so tests at imputed locations may be too liberal.",
                "Leave out subjects who are flagged as noisy, or try --transform normal-scores."
                if summary["calibration"] or summary["by_nodes"]
                else "Use the default --method with no --pmm, which calibrates its intervals.",
            )


def _score_cautions(summary: dict[str, Any], tables: dict[str, pd.DataFrame]) -> Iterator[Concern]:
    scores, depths, rois = summary["validation"], tables["depths"], tables["rois"]
    if (
        scores["withheld"] < FEWEST_WITHHELD
        or scores["borrowers"] < FEWEST_BORROWERS
        or not scores["cov90_se"] <= LARGEST_ERROR
    ):
        yield Concern(
            f"The evidence is thin ({scores['withheld']:,} held-out values from {scores['borrowers']} "
            "subjects), so the true coverage may differ much from this estimate.",
            TENTATIVE,
        )
    if scores["cov90"] > 0.96:
        yield Concern(
            "The intervals are wider than needed, which costs power.",
            "Findings stay valid. For skewed values, --transform normal-scores can narrow them.",
        )
    if scores["rmse"] > scores["rmse_mean_fill"]:
        yield Concern(
            "The imputations were less accurate than filling in each location's mean.",
            "Use fewer --covariates, and check that the subjects' maps are aligned and on one scale.",
        )
    if scores["roi_means"] >= 20 and scores["roi_mean_cov90"] < 0.8:
        yield Concern(
            f"For {'node strengths' if summary['by_nodes'] else 'means over the gaps of an ROI'}, 90% intervals "
            f"covered only {scores['roi_mean_cov90']:.0%}.",
            "Do not rely on the p values of ROIs that are largely imputed.",
        )
    narrow = [
        *depths["depth"][depths["evidence"] == "too narrow"].map("depths of {}".format),
        *rois["roi"][rois["evidence"] == "too narrow"],
    ]
    if narrow:
        yield Concern(f"Intervals were too narrow in: {some(narrow, 5)}.", SHALLOWER)
    worse = depths[(depths["evidence"] != "thin") & (depths["rmse"] > 1.1 * depths["rmse_mean_fill"])]
    if len(worse) and scores["rmse"] <= scores["rmse_mean_fill"]:
        yield Concern(
            f"At depths of {some(worse['depth'])}, filling in the mean would have been more accurate.", SHALLOWER
        )
    unchecked = depths[(depths["evidence"] == "thin") & (depths["imputed_values"] > 0.05 * summary["imputed_values"])]
    if len(unchecked) and len(unchecked) < len(depths):
        yield Concern(
            f"Gaps at depths of {some(unchecked['depth'])} are common but could hardly be checked.", SHALLOWER
        )


def _cautions(summary: dict[str, Any], tables: dict[str, pd.DataFrame]) -> Iterator[Concern]:
    if summary["validation"] is None:
        yield Concern("Too few observed values could be held out, so accuracy and coverage are unchecked.", TENTATIVE)
    else:
        yield from _score_cautions(summary, tables)
    if summary["far_draws"] and summary["far_draws"]["subjects"] and not summary["far_draws"]["failed"]:
        yield _far_draws(summary)
    yield from _rim_cautions(summary["rims"])
    if slow := int((~tables["blocks"]["converged"].astype(bool)).sum()):
        sweeps = 4 * summary["method_options"]["max_sweeps"]
        yield Concern(
            f"The chains had not converged in {slow} of {len(tables['blocks'])} blocks.",
            f"Add --method-option max_sweeps={sweeps}.",
        )
    tests = tables["associations"]
    ignored = tests["covariate"][(tests["p_holm"] < 0.05) & ~tests["in_model"].astype(bool)]
    if len(ignored):
        yield Concern(
            f"Missingness is associated with {some(ignored)}, which the imputation model lacks.",
            "Add it with --covariates.",
        )
    whole = tables["subjects"]["subject"][tables["subjects"]["flag"] == "wholly imputed"]
    if len(whole):
        yield Concern(
            f"Values were wholly imputed for {some(whole)}.",
            "Say so when you report, and see if the findings hold without them.",
        )
    if summary["m"] < 5:
        yield Concern(f"{summary['m']} imputations are too few for stable pooled tests.", "Use -m 20 or more.")


def verdict(summary: dict[str, Any], tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """`level` is good, caution or bad; `statement` gives the result, and `concerns` the reasons for doubt.

    `advice` holds the same with each finding apart from its remedy.
    """
    units, scores = PLURAL[summary["unit"]], summary["validation"]
    replaced = (summary["rims"] or {}).get("replaced")
    if not summary["recovered"] and not summary["failed"] and not replaced:
        rest = f" {summary['left_out']:,} {units} have gaps but were not imputed; see the reasons below."
        return {
            "level": "caution" if summary["left_out"] or summary["rims"] else "good",
            "concerns": [NO_GAPS] * bool(summary["rims"] and not summary["left_out"]),
            "title": "Nothing could be imputed" if summary["left_out"] else "Nothing is missing",
            "statement": "The outputs equal the inputs." + rest * bool(summary["left_out"]),
        }
    gain = f" (+{summary['recovered'] / summary['complete']:.1%})" if summary["complete"] else ""
    statement = (
        f"Recovered {summary['recovered']:,} {units}{gain} beyond the {summary['complete']:,} that all "
        f"{summary['subjects']:,} {summary['rows']} have."
    )
    if replaced:
        statement += f" {replaced:,} {_kinds(summary['rims'])} values beside gaps were replaced."
    if scores:
        statement += (
            f" Observed values{where(scores)} were held out in the shape of the real gaps: 90% intervals covered "
            f"{scores['cov90']:.0%} of them, and the error was {scores['rmse'] / scores['rmse_mean_fill']:.2f} times "
            "that of filling in the mean."
        )
    faults, cautions = list(_faults(summary, tables)), list(_cautions(summary, tables))
    level = "bad" if faults else "caution" if cautions else "good"
    title = {
        "good": "The imputations passed their checks",
        "caution": "Usable, with cautions",
        "bad": "Do not rely on these imputations as they are",
    }[level]
    return {
        "level": level,
        "title": title,
        "statement": statement,
        "concerns": [" ".join(concern) for concern in faults + cautions],
        "advice": faults + cautions,
    }
