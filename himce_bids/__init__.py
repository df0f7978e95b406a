"""Multiple imputation of missing voxels.

The public interface is `MultipleImputer`, `PooledModel`, `impute`, `pool`, `pool_test`, `permutation_test`, their
results, and the `diagnostics` module. All other modules are internal. Names load on first use, so that the command line
starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import diagnostics
    from .api.imputing import Imputation, impute
    from .api.permuting import PermutationTest, permutation_test
    from .estimators.imputer import MultipleImputer
    from .estimators.pooled_model import PooledModel
    from .inference.rubin import Pooled, PooledTest, pool, pool_test

__all__ = [
    "Imputation",
    "MultipleImputer",
    "PermutationTest",
    "Pooled",
    "PooledModel",
    "PooledTest",
    "__version__",
    "diagnostics",
    "impute",
    "permutation_test",
    "pool",
    "pool_test",
]
_MODULES = {
    "multiple": ".estimators.imputer",
    "pooledmodel": ".estimators.pooled_model",
    "imput": ".api",
    "pool": ".inference.rubin",
    "permutation": ".api.permuting",
}


def __getattr__(name: str) -> Any:
    if name == "diagnostics":
        return import_module(".diagnostics", __name__)
    if name in __all__:
        module = next(module for start, module in _MODULES.items() if name.lower().startswith(start))
        return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
