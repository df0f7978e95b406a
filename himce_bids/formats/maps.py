"""What volumes and surfaces have in common: a fixed list of locations, and files of one value for each."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.events import Events
from ..spaces.space import Space


@dataclass(frozen=True)
class Map:
    """A file's values in the space's order, in a float type that holds them exactly.

    `encode(values, None)` gives the content, by extension, of a file like this one with other values. Given
    an extension, it makes a new kind of map in the same orientation, without the original's other metadata.

    `zero` is what a zero became when the file was saved as integers with a slope and an intercept.
    """

    values: Array
    encode: Callable[[Array, str | None], dict[str, bytes]]
    derived_extension: str
    zero: float = 0.0
    encode_copies: Callable[[Array, Array, Array], Iterator[dict[str, bytes]]] | None = None  # a faster `copies`
    empty: Array | None = None  # in a matrix, the edges of nodes that have only zeros, which alone may be gaps

    @property
    def is_zero(self) -> Array:
        return self.values == self.zero

    def with_values(self, values: Array) -> "Map":
        return replace(self, values=values.astype(self.values.dtype, copy=False))

    def copies(self, locations: Array, draws: Array) -> Iterator[dict[str, bytes]]:
        """Files like this one, with each row of draws at the `locations`."""
        if self.encode_copies:
            yield from self.encode_copies(self.values, locations, draws)
            return
        values = self.values.copy()
        for row in draws:
            values[locations] = row
            yield self.encode(values, None)

    def derive(self, values: Array) -> dict[str, bytes]:
        return self.encode(values, self.derived_extension)


class Labels(NamedTuple):
    """An atlas's label at each location; a name, perhaps empty, for every label in its file; and how many
    locations it would fill if the space held all of it."""

    values: Array
    names: dict[int, str]
    extent: float


class MapSpace(Space):
    """A space, and the reader of the files that lie on it. `reference` is one of them."""

    reference: Path

    @property
    def shared(self) -> Array:
        """A mask of the locations that every map's file has room for."""
        return np.ones(self.size, bool)

    @abstractmethod
    def holds(self, path: Path) -> bool:
        """Whether a file lies on this space, by its header."""

    @abstractmethod
    def read(self, path: Path) -> Map: ...

    def labels(self, path: Path, events: Events) -> Labels:
        raise NotImplementedError("only images have atlases of their own kind")

    def mask(self, path: Path, events: Events) -> Array:
        found = self.read(path)
        return found.values > max(found.zero, 0)


def stored_zero(proxy: Any, values: Array) -> float:
    """The value of the integer code that is nearest zero, as `values` has it."""
    if proxy.dtype.kind == "f" or not getattr(proxy, "inter", 0):
        return 0.0
    nearest = float(values.flat[abs(values).argmin()])
    return nearest if abs(nearest) <= 0.501 * abs(proxy.slope) else 0.0


def exact_float(dtype: Any, scaled: bool = False) -> Any:
    return np.float64 if scaled else np.promote_types(dtype, np.float32).newbyteorder("=")
