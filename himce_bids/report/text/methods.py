"""A methods paragraph that describes what a run really did, with its references."""

from collections.abc import Sequence
from typing import Any

from ...qc.verdict import where
from ...spaces.space import PLURAL

_NEIGHBOURS = {
    "voxel": "voxels that share a face",
    "vertex": "neighbours on the mesh or in a structure",
    "column": "successive positions",
}
_METHODS = {
    "himce": "a Gaussian block model with a conjugate prior (Huang and van Buuren, 2026), extended by a fitted "
    "prior covariance and a noise scale per subject, and sampled by Markov chain Monte Carlo",
    "nodes": (
        "a matrix-normal regression between nodes, with errors drawn from other subjects who were made to lack the "
        "same nodes"
    ),
    "himce-paper": "the published HIMCE chain (Huang and van Buuren, 2026)",
    "hima": "HIMA (Lu et al., 2025)",
    "mvn-da": "multivariate normal data augmentation (Schafer, 1997)",
    "mice": "screened Gaussian chained equations (van Buuren and Groothuis-Oudshoorn, 2011)",
}


_NOUNS = {"voxel": "maps", "vertex": "surface maps", "edge": "connectivity matrices", "parcel": "parcellated measures"}
_TRANSFORMS = {"log": "log", "logit": "logit", "normal-scores": "normal-score", "fisher-z": "Fisher's z"}


def counted(count: int, one: str, several: str = "") -> str:
    return f"{count:,} {one if count == 1 else several or f'{one}s'}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def in_words(name: str, unit: str) -> str:
    """What an author would call a series."""
    if unit == "column":
        return "the table" if name == "table" else f"the {name} values"
    entities = dict(part.partition("-")[::2] for part in name.split("_"))
    measures = [entities[key] for key in ("source", "param", "label", "measure", "map") if key in entities]
    session, task = entities.get("ses", "all"), entities.get("task", "main")
    return (
        " ".join(["the", *measures, *["contrast"] * (measures == [entities.get("source")]), _NOUNS[unit]])
        + {"L": " of the left hemisphere", "R": " of the right hemisphere"}.get(entities.get("hemi", ""), "")
        + {"main": "", "rest": " at rest"}.get(task, f" of the {task} task")
        + (
            f" ({session.replace('Minus', ' minus ')})"
            if "Minus" in session
            else f" in session {session}" * (session != "all")
        )
    )


def imputation_paragraph(summary: dict[str, Any], version: str) -> str:
    unit, scores, rims = summary["unit"], summary["validation"], summary.get("rims") or {}
    data, covariates = in_words(summary["name"], unit), list(summary["covariates"])
    if not summary["recovered"] and not rims.get("replaced"):
        return f"No value of {data} was imputed (himce-bids {version})."
    text = (
        f"In {data} of {summary['subjects']:,} {summary.get('rows', 'subjects')}, "
        f"{counted(summary['imputed_values'], 'value was', 'values were')} missing, in "
        f"{counted(summary['recovered'], unit, PLURAL[unit])}. Assuming that they were missing at random, we created "
        f"{counted(summary['m'], 'completed dataset')} by multiple imputation (Rubin, 1987) with himce-bids {version} "
        f"(seed {summary['seed']}). We used {_METHODS['nodes' if summary.get('by_nodes') else summary['method']]}, "
        f"with {listed(covariates) or 'no'} "
        f"{'as a covariate' if len(covariates) == 1 else 'as ' * bool(covariates) + 'covariates'}."
    )
    if rims.get("affected"):
        text += (
            f" In {counted(rims['affected'], summary.get('rows', 'subjects')[:-1])}, values at the edges of the "
            "gaps were attenuated or noisy "
            f"compared with other subjects'. The imputation treated {rims['set_aside']:,} of these {rims['values']:,} "
            "values as missing or measured with error"
            + (
                f", and {rims['replaced']:,} were replaced by imputations."
                if rims["replaced"]
                else "; all were kept in the data."
            )
        )
    is_variance = summary["name"].endswith("measure-variance") and summary["transform"] == "log"
    text += " The imputed variances were conditioned on the imputed effects." * is_variance
    if summary["joint"]:
        text += " Each subject's visits were imputed jointly, with a correlation that depends on the time between them."
    elif summary.get("related"):
        text += " The imputation model allowed for the correlation between related subjects."
    if summary["transform"] != "none":
        text += f" Values were imputed on the {_TRANSFORMS[summary['transform']]} scale."
    text += f" Predictive mean matching used {counted(summary['donors'], 'donor')}." * bool(summary["donors"])
    text += " Imputed values were limited to the possible range." * summary["bounded"]
    if any(event["text"].startswith("Drawn as ") for event in summary.get("events", ())):
        text += (
            " Incomplete covariates and discrete or skewed variables were then imputed by chained equations (van "
            "Buuren and Groothuis-Oudshoorn, 2011), with latent normal regressions."
        )
    if scores:
        text += (
            f" To validate the imputations, we held out {counted(scores['withheld'], 'observed value')}{where(scores)} "
            f"by transplanting other subjects' patterns of missingness. Nominal 90% intervals covered "
            f"{scores['cov90']:.1%} of them, and the root mean squared error was {scores['rmse']:.2f} SD, against "
            f"{scores['rmse_mean_fill']:.2f} for mean imputation."
        )
    return (
        text
        + " The spread of the imputations was calibrated on such held-out values, and scored out of fold."
        * bool(summary["calibration"])
    )


def _permutation_sentences(result: dict[str, Any]) -> str:
    tests = {contrast["name"]: contrast["familywise"] for contrast in result["contrasts"] if contrast.get("familywise")}
    if not tests:
        return ""

    def shuffles(test: dict[str, Any]) -> str:
        count = f"all {test['permutations'] + 1:,}" if test["exhaustive"] else f"{test['permutations']:,} random"
        within = f" within levels of {result['exchangeability']}" * bool(result["exchangeability"])
        return f"{count} {'sign flips' if test['flips'] else 'permutations' + within}"

    counts = "; ".join(f"{shuffles(test)} for {name}" for name, test in tests.items())
    power, spatial = next(iter(tests.values()))["extent_power"], ""
    if power:
        spatial = (
            f", by cluster mass (Bullmore et al., 1999; clusters of {_NEIGHBOURS[result['unit']]}, formed at p < "
            f"{result['cluster_p']:g}) and by TFCE "
            f"(Smith and Nichols, 2009; E = {power:g}, H = 2)"
        )
    how = "permuting or sign-flipping the null model's residuals (Freedman and Lane, 1983)"
    if result.get("sandwich"):
        how = f"a wild bootstrap of the null model's residuals by {result['sandwich']['unit']} (Cameron et al., 2008)"
    if result["unit"] == "edge":
        spatial = (
            " and by the network-based statistic (Zalesky et al., 2010; component mass, formed at p < "
            f"{result['cluster_p']:g})"
        )
    return (
        f" The familywise error was controlled at {result['alpha']:g} by the maximum z{spatial}. "
        f"The pooled z was compared with that of the mean of the imputations, after {how}: {counts} (seed "
        f"{result['random_seed']}). Where values were imputed, "
        "this test is approximate."
    )


def _sensitivity_sentence(result: dict[str, Any]) -> str:
    if not result["shifts"]:
        return ""
    whose = f" of subjects with {result['shift_group']}" if result["shift_group"] else ""
    return (
        f" As a sensitivity analysis (delta adjustment), the imputed values{whose} were shifted by "
        f"{', '.join(result['shifts'])} "
        f"SDs of the {result['unit']}; a finding counted as robust if it, or half of its cluster, passed under "
        "every shift."
    )


def _covariate_sentence(result: dict[str, Any]) -> str:
    counts = ", ".join(f"{own['covariate']}: {own['count']:,}" for own in result.get("lacking", ()))
    return (
        f" Missing covariates ({counts}) were handled by regression calibration (Carroll et al., 2006): their terms "
        "were replaced by their expectations given the other covariates, under coefficients drawn for each imputation."
    ) * bool(counts)


def _sandwich_sentences(result: dict[str, Any]) -> str:
    if not (sandwich := result.get("sandwich")):
        return ""
    errors = "Standard errors came from the heteroscedasticity-consistent HC2 sandwich estimator"
    if sandwich["units"] < result["rows"]:
        errors = (
            f"The {result['rows']:,} observations were fitted as a marginal model (Liang and Zeger, 1986), without "
            "random "
            f"effects, by generalised least squares with a working correlation of {sandwich['correlation']:.2f}. "
            "Standard "
            f"errors came from the CR2 sandwich estimator, clustered by {sandwich['unit']} ({sandwich['units']:,} "
            "clusters)"
        )
    joint = any(contrast["columns"] > 1 for contrast in result["contrasts"])
    return (
        f" {errors}, with Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002)"
        + " and, for F tests, Hotelling's approximation (Pustejovsky and Tipton, 2018)" * joint
        + "."
    )


def _family_sentence(result: dict[str, Any]) -> str:
    sides = {"greater": "one-sided, for positive effects", "less": "one-sided, for negative effects"}
    over = " and ".join(result.get("correct_over", ()))
    return (
        f" The t tests were {sides.get(result.get('alternative', ''), 'two-sided')}, and "
        f"{f'all {over} were corrected together' if over else 'each contrast was corrected apart'}."
    )


def group_paragraph(result: dict[str, Any]) -> str:
    df = (
        "small-sample degrees of freedom (Barnard and Rubin, 1999)"
        if result["df_method"] == "barnard-rubin"
        else "large-sample degrees of freedom"
    )
    terms = result.get("terms")
    model = (
        f"the linear model ~ {result['model']}"
        if terms is None
        else f"a linear model of {listed(terms)}"
        if terms
        else "a one-sample model"
    )
    tested = listed([own.get("direction") or own["name"] for own in result["contrasts"]])
    joint = any(contrast["columns"] > 1 for contrast in result["contrasts"])
    return (
        f"We fitted {model} to {in_words(result['name'], result['unit'])} of {result['subjects']:,} subjects, at each "
        f"{result['unit']} of each of the {result['m']} completed datasets. The estimates were pooled by Rubin's "
        f"rules (Rubin, 1987) with {df}. "
        f"We tested: {tested}."
        + (
            " Subjects were weighted by the inverse of their first-level variance plus a between-subject variance, "
            "estimated at each location by restricted maximum likelihood."
        )
        * bool(result.get("mixed_effects"))
        + " Correlations were analysed as Fisher's z." * bool(result.get("fisher"))
        + _covariate_sentence(result)
        + _sandwich_sentences(result)
        + _family_sentence(result)
        + " Terms of several parameters were tested by D1 (Li et al., 1991)." * joint
        + f" Tests were restricted to a mask of {result.get('restricted_to', 0):,} {PLURAL[result['unit']]}."
        * bool(result.get("restricted_to"))
        + f" Tests were thresholded at a false discovery rate of {result['alpha']:g} (Benjamini and Hochberg, 1995)."
        + _permutation_sentences(result)
        + _sensitivity_sentence(result)
    )
