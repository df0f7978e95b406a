"""A methods paragraph that describes what a run really did, with its references."""

from typing import Any

from ...qc.verdict import where
from ...spaces.space import PLURAL

REFERENCES = {
    "Huang and van Buuren, 2026": "Huang H-H, van Buuren S (2026). HIMCE: High-dimensional multiple imputation via "
    "covariance-mode updating for neuroimaging and spatiotemporal blocks. arXiv:2605.04440.",
    "Lu et al., 2025": "Lu T, et al. (2025). A new multiple imputation method for high-dimensional neuroimaging data. "
    "Human Brain Mapping 46(5), e70161.",
    "Schafer, 1997": "Schafer JL (1997). Analysis of Incomplete Multivariate Data. Chapman & Hall.",
    "van Buuren and Groothuis-Oudshoorn, 2011": "van Buuren S, Groothuis-Oudshoorn K (2011). mice: Multivariate "
    "imputation by chained equations in R. J Stat Softw 45(3).",
    "Rubin, 1987": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple "
    "imputation. Biometrika 86(4).",
    "Li et al., 1991": "Li KH, Raghunathan TE, Rubin DB (1991). Large-sample significance levels from multiply imputed "
    "data using moment-based statistics and an F reference distribution. JASA 86(416).",
    "Freedman and Lane, 1983": "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance "
    "levels. J Bus Econ Stat 1(4).",
    "Bullmore et al., 1999": "Bullmore ET, et al. (1999). Global, voxel, and cluster tests, by theory and permutation, "
    "for a difference between two groups of structural MR images of the brain. IEEE Trans Med Imaging 18(1).",
    "Liang and Zeger, 1986": "Liang KY, Zeger SL (1986). Longitudinal data analysis using generalized linear "
    "models. Biometrika 73(1).",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear "
    "regression with multi-stage samples. Survey Methodology 28(2).",
    "Pustejovsky and Tipton, 2018": "Pustejovsky JE, Tipton E (2018). Small-sample methods for cluster-robust "
    "variance estimation and hypothesis testing in fixed effects models. J Bus Econ Stat 36(4).",
    "Cameron et al., 2008": "Cameron AC, Gelbach JB, Miller DL (2008). Bootstrap-based improvements for "
    "inference with clustered errors. Rev Econ Stat 90(3).",
    "Zalesky et al., 2010": "Zalesky A, Fornito A, Bullmore ET (2010). Network-based statistic: identifying "
    "differences in brain networks. NeuroImage 53(4).",
    "Carroll et al., 2006": "Carroll RJ, Ruppert D, Stefanski LA, Crainiceanu CM (2006). Measurement Error in "
    "Nonlinear Models. Chapman & Hall.",
    "Smith and Nichols, 2009": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement. NeuroImage 44(1).",
}
_NEIGHBOURS = {
    "voxel": "voxels that share a face",
    "vertex": "neighbours on the mesh or in a structure",
    "column": "successive positions",
}
_METHODS = {
    "himce": "a Gaussian block model with a conjugate prior (Huang and van Buuren, 2026), extended by a fitted "
    "covariance target and a noise scale per subject, and sampled by one Markov chain per imputation",
    "nodes": (
        "a matrix-normal regression between nodes, with errors drawn from other subjects who were made to lack the "
        "same nodes"
    ),
    "himce-paper": "the published HIMCE chain (Huang and van Buuren, 2026)",
    "hima": "HIMA (Lu et al., 2025)",
    "mvn-da": "multivariate normal data augmentation (Schafer, 1997)",
    "mice": "screened Gaussian chained equations (van Buuren and Groothuis-Oudshoorn, 2011)",
}


def imputation_paragraph(summary: dict[str, Any], version: str) -> str:
    units, scores = PLURAL[summary["unit"]], summary["validation"]
    rims = summary.get("rims") or {}
    if not summary["recovered"] and not rims.get("replaced"):
        return f"himce-bids {version} imputed no value of {summary['name']}."
    text = (
        f"For {summary['name']}, {summary['imputed_values']:,} missing values at {summary['recovered']:,} {units} "
        f"of {summary['subjects']:,} {summary.get('rows', 'subjects')} were imputed {summary['m']} times (Rubin, "
        "1987) with himce-bids "
        f"{version} (seed {summary['seed']}), assuming that they were missing at random. The method was "
        f"{_METHODS['nodes' if summary.get('by_nodes') else summary['method']]}. Covariates were: "
        f"{', '.join(summary['covariates']) or 'none'}."
    )
    if rims.get("affected"):
        text += (
            f" In {rims['affected']} subjects, values beside gaps were diluted or noisy compared with other subjects' "
            f"at the same {units}; {rims['set_aside']:,} of these {rims['values']:,} values were distrusted"
            + (f", and {rims['replaced']:,} were imputed too." if rims["replaced"] else ", but all were kept.")
        )
    text += (
        " These variances were then tied to the imputed effects."
        * summary["name"].endswith("measure-variance")
        * (summary["transform"] == "log")
    )
    if summary["joint"]:
        text += " Each subject's visits were imputed jointly, with a correlation that depends on the time between them."
    elif summary.get("related"):
        text += " The imputation model allowed for the correlation between related subjects."
    text += f" Values were imputed after a {summary['transform']} transform." * (summary["transform"] != "none")
    text += f" Predictive mean matching used {summary['donors']} donors." * bool(summary["donors"])
    text += " Draws were limited to the possible range." * summary["bounded"]
    if summary["calibration"]:
        text += (
            " The spread of the draws was calibrated on observed values withheld in the shape of other subjects' gaps."
        )
    if scores:
        text += (
            f" Of {scores['withheld']:,} withheld values{where(scores)}"
            f"{', scored out of fold' * bool(summary['calibration'])}, "
            f"central 90% intervals held {scores['cov90']:.1%}; the RMSE was {scores['rmse']:.2f} SD, against "
            f"{scores['rmse_mean_fill']:.2f} for mean filling."
        )
    return text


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
    how = "shuffling the null model's residuals (Freedman and Lane, 1983)"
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
        f" As a sensitivity analysis, the imputed values{whose} were shifted by {', '.join(result['shifts'])} "
        f"SDs of the {result['unit']}; a finding survived if it, or half of its cluster, passed under every shift."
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
        f" t tests were {sides.get(result.get('alternative', ''), 'two-sided')}, and "
        f"{f'all {over} were corrected together' if over else 'each contrast was corrected apart'}."
    )


def group_paragraph(result: dict[str, Any]) -> str:
    df = (
        "small-sample degrees of freedom (Barnard and Rubin, 1999)"
        if result["df_method"] == "barnard-rubin"
        else "large-sample degrees of freedom"
    )
    name = f"{result['name']} ({result['title']})" if result.get("title") else result["name"]
    joint = any(contrast["columns"] > 1 for contrast in result["contrasts"])
    return (
        f"For {name}, the linear model ~ {result['model']} was fitted to {result['subjects']} subjects in "
        f"each of {result['m']} completed datasets, and pooled by Rubin's rules (Rubin, 1987) with {df}."
        + (
            " Subjects were weighed by the inverse of their first-level variance plus a between-subject variance, "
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
        + f" Tests were thresholded at a false discovery rate of {result['alpha']:g} (Benjamini-Hochberg)."
        + _permutation_sentences(result)
        + _sensitivity_sentence(result)
    )


def references(paragraphs: list[str]) -> list[str]:
    return [entry for key, entry in REFERENCES.items() if any(key in paragraph for paragraph in paragraphs)]
