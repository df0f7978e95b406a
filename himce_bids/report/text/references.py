"""The works that a methods paragraph may cite, as text and as BibTeX."""

from typing import NamedTuple


class Work(NamedTuple):
    """`authors` are like `Rubin DB`. A work without a volume is a book or a preprint."""

    authors: str
    year: int
    title: str
    source: str
    volume: str = ""

    @property
    def names(self) -> list[tuple[str, str]]:
        return [(name.rpartition(" ")[0], name.rpartition(" ")[2]) for name in self.authors.split(", ")]

    @property
    def citation(self) -> str:
        family = [name for name, _ in self.names]
        return (
            f"{' and '.join(family) if len(family) < 3 and 'et' not in family else f'{family[0]} et al.'}, {self.year}"
        )

    def __str__(self) -> str:
        return f"{self.authors} ({self.year}). {self.title}. {f'{self.source} {self.volume}'.strip()}."

    def bibtex(self) -> str:
        authors = (
            f"{name}, {' '.join(f'{letter}.' for letter in initials if letter.isalpha())}" if name != "et" else "others"
            for name, initials in self.names
        )
        kind, place = (
            ("article", "journal")
            if self.volume
            else ("misc", "note")
            if "arXiv" in self.source
            else ("book", "publisher")
        )
        volume, _, number = self.volume.rstrip(")").partition("(")
        fields = {"author": " and ".join(authors), "title": f"{{{self.title}}}", place: self.source.replace("&", "\\&")}
        fields |= {"year": str(self.year), "volume": volume, "number": number}
        lines = "".join(f"  {name} = {{{text}}},\n" for name, text in fields.items() if text)
        return f"@{kind}{{{self.names[0][0].replace(' ', '').lower()}{self.year},\n{lines}}}\n"


WORKS = [
    Work(
        "Huang H-H, van Buuren S",
        2026,
        "HIMCE: High-dimensional multiple imputation via covariance-mode updating for neuroimaging and "
        "spatiotemporal blocks",
        "arXiv:2605.04440",
    ),
    Work(
        "Lu T, et al.",
        2025,
        "A new multiple imputation method for high-dimensional neuroimaging data",
        "Human Brain Mapping",
        "46(5)",
    ),
    Work("Schafer JL", 1997, "Analysis of Incomplete Multivariate Data", "Chapman & Hall"),
    Work(
        "van Buuren S, Groothuis-Oudshoorn K",
        2011,
        "mice: Multivariate imputation by chained equations in R",
        "J Stat Softw",
        "45(3)",
    ),
    Work("Rubin DB", 1987, "Multiple Imputation for Nonresponse in Surveys", "Wiley"),
    Work(
        "Barnard J, Rubin DB", 1999, "Small-sample degrees of freedom with multiple imputation", "Biometrika", "86(4)"
    ),
    Work(
        "Li KH, Raghunathan TE, Rubin DB",
        1991,
        "Large-sample significance levels from multiply imputed data using moment-based statistics and an F "
        "reference distribution",
        "JASA",
        "86(416)",
    ),
    Work(
        "Benjamini Y, Hochberg Y",
        1995,
        "Controlling the false discovery rate: a practical and powerful approach to multiple testing",
        "J R Stat Soc B",
        "57(1)",
    ),
    Work(
        "Freedman D, Lane D",
        1983,
        "A nonstochastic interpretation of reported significance levels",
        "J Bus Econ Stat",
        "1(4)",
    ),
    Work(
        "Bullmore ET, et al.",
        1999,
        "Global, voxel, and cluster tests, by theory and permutation, for a difference between two groups of "
        "structural MR images of the brain",
        "IEEE Trans Med Imaging",
        "18(1)",
    ),
    Work(
        "Liang KY, Zeger SL", 1986, "Longitudinal data analysis using generalized linear models", "Biometrika", "73(1)"
    ),
    Work(
        "Bell RM, McCaffrey DF",
        2002,
        "Bias reduction in standard errors for linear regression with multi-stage samples",
        "Survey Methodology",
        "28(2)",
    ),
    Work(
        "Pustejovsky JE, Tipton E",
        2018,
        "Small-sample methods for cluster-robust variance estimation and hypothesis testing in fixed effects models",
        "J Bus Econ Stat",
        "36(4)",
    ),
    Work(
        "Cameron AC, Gelbach JB, Miller DL",
        2008,
        "Bootstrap-based improvements for inference with clustered errors",
        "Rev Econ Stat",
        "90(3)",
    ),
    Work(
        "Zalesky A, Fornito A, Bullmore ET",
        2010,
        "Network-based statistic: identifying differences in brain networks",
        "NeuroImage",
        "53(4)",
    ),
    Work(
        "Carroll RJ, Ruppert D, Stefanski LA, Crainiceanu CM",
        2006,
        "Measurement Error in Nonlinear Models",
        "Chapman & Hall",
    ),
    Work(
        "Smith SM, Nichols TE",
        2009,
        "Threshold-free cluster enhancement: addressing problems of smoothing, threshold dependence and "
        "localisation in cluster inference",
        "NeuroImage",
        "44(1)",
    ),
]


def references(paragraphs: list[str]) -> list[Work]:
    return sorted(
        (work for work in WORKS if any(work.citation in text for text in paragraphs)),
        key=lambda work: work.authors.lower(),
    )
