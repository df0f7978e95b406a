"""The methods by name, behind one interface. A new method is one module and one line here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from types import ModuleType
from typing import Any

import numpy as np

from ..runtime.errors import UsageError
from .block import Block, Draws
from .default import himce
from .matching import match
from .paper import hima, himce_paper, mice, mvn_da

METHODS: dict[str, ModuleType] = {
    "himce": himce,
    "himce-paper": himce_paper,
    "hima": hima,
    "mvn-da": mvn_da,
    "mice": mice,
}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Method:
    name: str
    options: Any

    @property
    def is_default(self) -> bool:
        return self.name == "himce"

    def draw(
        self, blocks: Sequence[Block], chains: Sequence[int], seed: np.random.SeedSequence, donors: int = 0
    ) -> list[Draws]:
        """Draws for a block and for its rehearsals. A column that never varies keeps its one value."""
        results, fitted = [], None
        for run, (block, count) in enumerate(zip(blocks, chains, strict=True)):
            rng = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, run)))
            varying = block.varying()
            columns = np.nonzero(block.missing)[1]
            values, info = np.tile(np.nanmax(block.Y, axis=0)[columns], (count, 1)), {}
            if varying[columns].any():
                part = block.select(varying)
                if self.is_default:
                    draws, fitted = himce.draw(part, count, rng, self.options, fitted)
                else:
                    draws = METHODS[self.name].draw(part, count, rng, self.options)
                values[:, varying[columns]] = match(part, draws.values, donors, rng) if donors else draws.values
                info = draws.info
            if not np.isfinite(values).all():
                raise FloatingPointError("the draws are not finite")
            results.append(Draws(values, info))
        return results


def _convert(value: Any, kind: Any) -> Any:
    if kind is bool:
        return _TRUTH[str(value).lower()]
    if kind is int and float(value) != int(float(value)):
        raise ValueError(value)
    return int(float(value)) if kind is int else kind(value)


def choose_method(name: str, options: Mapping[str, Any] | None = None) -> Method:
    """The named method with checked options, whose values may also be given as text."""
    if name not in METHODS:
        raise UsageError(f"Unknown method {name!r}; choose from {', '.join(METHODS)}.")
    kinds: dict[str, Any] = {field.name: field.type for field in fields(METHODS[name].Options)}
    checked = {}
    for given, value in (options or {}).items():
        key = str(given).replace("-", "_")
        if key not in kinds:
            raise UsageError(f"The method {name} has no option {given!r}; it has {', '.join(kinds)}.")
        try:
            checked[key] = _convert(value, kinds[key])
        except (KeyError, ValueError, TypeError, OverflowError):
            raise UsageError(f"The method option {key} takes {kinds[key].__name__}, not {value!r}.") from None
    return Method(name, METHODS[name].Options(**checked))
