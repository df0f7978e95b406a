"""The type of every array; docstrings give the shapes."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
