"""What pipelines write. A new pipeline, or a new kind of map, is a new row of `PRODUCERS`."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cache
from math import inf
from typing import Any

import numpy as np

from ..runtime.arrays import Array

# Fewer columns cannot teach a covariance of their own.
FEWEST_IN_BLOCK = 10
_SYNONYMS = {"thickavg": "thickness", "thick": "thickness", "surfarea": "area", "vol": "volume", "grayvol": "volume"}
UNIT, POSITIVE = (0.0, 1.0), (0.0, inf)


class Zero(Enum):
    """What a zero inside the subject's mask means. An unknown one is taken for a gap, with a warning."""

    GAP, VALUE, UNKNOWN = range(3)


@dataclass(frozen=True)
class Producer:
    """One kind of map.

    Attributes
    ----------
    names : for each entity, a pattern that its whole value must match; an absent entity has the value "".
    imputed_by_default : false for maps that are vectors, time series or test statistics.
    bounds : the range that the values cannot leave.
    mask_descriptions : the `desc` of its brain masks, in lower case; "" stands for none.
    """

    pipelines: str
    names: Mapping[str, str]
    imputed_by_default: bool = True
    zero: Zero = Zero.GAP
    bounds: tuple[float, float] | None = None
    mask_descriptions: tuple[str, ...] = ("brain", "bold", "func", "epi", "dwi", "asl", "")
    correlation: bool = False

    def wrote(self, entities: Mapping[str, str]) -> bool:
        return all(re.fullmatch(pattern, entities.get(key, "")) for key, pattern in self.names.items())


# Parameters of diffusion models, what zero means in them, and their range.
_DIFFUSION = (
    ("fa|gfa|kfa", Zero.GAP, UNIT),
    ("md|ad|rd|adc", Zero.GAP, POSITIVE),
    ("mk|ak|rk|mkt|qa|rtop|rtap|rtpp|msd|ng|s0", Zero.GAP, None),
    (r"f?icvf|f?ecvf|isovf|fiso|csfvf|od|odi|ndi|fw|fwf|tf|awf|vf\w*|\w*frac(tion)?|[rhf]n[idt]", Zero.VALUE, UNIT),
    ("tdi|count|nufo|afd|fd|fdc|density", Zero.VALUE, POSITIVE),
)
_MATRIX = "relmat|conmat|matrix"
_STANDARDISED = "(?i).*zstd.*"
# The first row that fits a map describes it.
PRODUCERS = (
    Producer(
        "FSL, SPM, AFNI, FreeSurfer", {"file": "(con(trast)?|cope|pe|beta|coef|effect)s?|ces|[tzf](stat|map)|spm|zscr"}
    ),
    *(
        Producer(
            "XCP-D, HALFpipe, giga_connectome",
            {"suffix": _MATRIX, key: "(?i)(?!.*fisher).*(corr|pearson).*"},
            correlation=True,
        )
        for key in ("stat", "meas", "measure", "desc")
    ),
    Producer("HALFpipe", {"suffix": "matrix", "desc": "covariance"}, imputed_by_default=False),
    Producer("BEP017", {"suffix": _MATRIX}, zero=Zero.UNKNOWN),
    Producer("XCP-D", {"suffix": "bold", "stat": "reho"}, bounds=UNIT),
    Producer("XCP-D", {"suffix": "bold", "stat": "alff"}, bounds=POSITIVE),
    Producer("XCP-D", {"suffix": "morph", "desc": "thickness"}, bounds=POSITIVE),
    Producer("nilearn, FitLins, HALFpipe", {"suffix": "statmap", "stat": "effect|"}),
    Producer("nilearn, FitLins, HALFpipe", {"suffix": "statmap"}, imputed_by_default=False),
    Producer("ASLPrep", {"desc": "(?i).*timeseries.*"}, imputed_by_default=False),
    Producer(
        "QSIRecon", {"param": "tensor|rgb|colorFA|fod|odf|peaks|direction|evecs?|evals|sh"}, imputed_by_default=False
    ),
    *(
        Producer("QSIRecon", {"suffix": "dwimap", entity: f"(?i){names}"}, zero=zero, bounds=bounds)
        for names, zero, bounds in _DIFFUSION
        for entity in ("param", "mdp", "mfp")
    ),
    Producer("QSIRecon", {"suffix": "dwimap"}, zero=Zero.UNKNOWN),
    Producer("XCP-D", {"suffix": "boldmap", "stat": "(?i)falff|reho"}, bounds=UNIT),
    Producer("XCP-D", {"suffix": "boldmap", "stat": "(?i)alff"}, bounds=POSITIVE),
    Producer("XCP-D", {"suffix": "boldmap"}, zero=Zero.UNKNOWN),
    Producer("C-PAC", {"suffix": "alff|falff|reho", "desc": _STANDARDISED}),
    Producer("HALFpipe, C-PAC", {"suffix": "falff|reho"}, bounds=UNIT),
    Producer("HALFpipe, C-PAC", {"suffix": "alff"}, bounds=POSITIVE),
    Producer("C-PAC", {"suffix": "vmhc|ec[bw]|(dc|lfcd)[bw]?", "desc": _STANDARDISED}),
    Producer("C-PAC", {"suffix": "vmhc|ec[bw]"}),
    Producer("C-PAC", {"suffix": "dc[bw]|lfcd[bw]?"}, zero=Zero.VALUE, bounds=POSITIVE),
    Producer("C-PAC", {"degree": "centrality"}, zero=Zero.VALUE),
    Producer("ASLPrep", {"suffix": "cbf", "desc": "(basil|pv)[GW]M"}, zero=Zero.VALUE),
    Producer("ASLPrep", {"suffix": "abv"}, zero=Zero.VALUE),
    Producer("ASLPrep", {"suffix": "cbf|att|abat"}),
    Producer("himce import", {"suffix": "probseg", "desc": "modulated"}, zero=Zero.VALUE, bounds=POSITIVE),
    Producer("fMRIPrep", {"suffix": "probseg"}, zero=Zero.VALUE, bounds=UNIT),
    Producer("fMRIPrep, FreeSurfer", {"suffix": "thickness"}, bounds=POSITIVE),
    Producer("fMRIPrep, FreeSurfer", {"suffix": "curv|sulc|myelinw|morph"}),
    # Tissue in a template, perhaps modulated and smoothed. Any mask beside it is in the subject's own space.
    Producer("SPM, CAT12", {"prefix": r"(s\d*[._]?)?(m0?)?w[pc][1-3]"}, True, Zero.VALUE, POSITIVE, ()),
    Producer("SPM", {"suffix": r"s?\d*wcon"}, mask_descriptions=()),
    Producer("SPM", {"suffix": r"s?\d*con"}),
    Producer("BIDS parametric maps", {"suffix": "FA"}, bounds=UNIT),
    Producer("BIDS parametric maps", {"suffix": "MD|ADC|T1map|T2map|T2starmap|R1map"}, bounds=POSITIVE),
    Producer("BIDS parametric maps", {"suffix": "MWFmap|MTVmap"}, zero=Zero.VALUE),
    Producer("BIDS parametric maps", {"suffix": "R2map|R2starmap|MTRmap|MTsat|PDmap|Chimap"}),
    Producer("counts", {"suffix": "(?i)counts?|density|tdi|lesion|probmap"}, False, Zero.VALUE, POSITIVE),
    # Words in the names of a table's columns.
    Producer("FreeSurfer, ENIGMA", {"column": "thick(avg)?|(surf)?area|(gray)?vol(ume)?|icv"}, bounds=POSITIVE),
    Producer("tractography", {"column": "streamlines?|fib(er|re)s"}, zero=Zero.VALUE, bounds=POSITIVE),
    # Words in the names of imported files.
    Producer("FSL-VBM, SPM", {"file": "gm|wm|csf|gr[ae]y|white|vbm|tissue"}, zero=Zero.VALUE, bounds=POSITIVE),
)
UNKNOWN = Producer("unknown", {}, imputed_by_default=False, zero=Zero.UNKNOWN)
# HALFpipe writes no dataset_description.json, and is known by this entity.
UNDESCRIBED = "feature"
# The key of a sidecar under which `himce import` says what a map holds.
MEASURE_KEY = "HimceMeasure"


def producer_of(entities: Mapping[str, str]) -> Producer:
    return next((producer for producer in PRODUCERS if producer.wrote(entities)), UNKNOWN)


def is_known_suffix(suffix: str) -> bool:
    return producer_of({"suffix": suffix}).imputed_by_default


@cache
def _named_by(word: str, place: str) -> Producer:
    """Short words that are not listed are too common, most of all among a table's columns."""
    spellings = [
        {"column": word.lower()},
        {"suffix": word.lower()},
        {"suffix": word.capitalize()},
        {place: word.lower()},
    ]
    if re.fullmatch("(?i)g?fa|f?icvf|isovf|fiso|fwf?|odi?|ndi|md|ad|rd|adc", word) or word.lower() == "freewater":
        spellings = [{"suffix": "dwimap", "param": "fw" if len(word) > 6 else word}]
    elif place == "file" and re.fullmatch("(?i)[mar]k|afd|fdc?|nufo", word):
        spellings = [{"suffix": "dwimap", "param": word}]
    return next(
        (own for own in map(producer_of, spellings) if own.bounds or (place == "file" and own != UNKNOWN)), UNKNOWN
    )


def measure_word(name: str, place: str = "column") -> str:
    """The word in the name of a column or a file that says what it holds; of several, that of the earliest producer."""
    words = [name, *re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
    words += ["freewater"] * bool(re.search("(?i)free.?water", name))
    known = {word: PRODUCERS.index(own) for word in words if (own := _named_by(word, place)) != UNKNOWN}
    return min(known, key=known.__getitem__, default="")


@cache
def measure_named(name: str, place: str = "column") -> Producer:
    return _named_by(measure_word(name, place), place)


def blocks_by_name(names: Iterable[Any]) -> Array:
    """Columns that are named after one measure share a number, as do all others. A handful is no block."""
    words = [_SYNONYMS.get(word := measure_word(str(name)).lower(), word) for name in names]
    counts = Counter(words)
    return np.unique([word if counts[word] >= FEWEST_IN_BLOCK else "" for word in words], return_inverse=True)[1]


def known_ranges(names: Iterable[Any]) -> list[tuple[float, ...]]:
    """The least and the greatest possible value of each of a table's columns."""
    return list(zip(*(measure_named(str(name)).bounds or (-inf, inf) for name in names), strict=True))
