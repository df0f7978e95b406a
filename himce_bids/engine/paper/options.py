"""Checks on a method's tuning options."""

from ...runtime.errors import UsageError


def require_at_least(options: object, lowest: float, *names: str) -> None:
    for name in names:
        if not lowest <= getattr(options, name) < float("inf"):
            raise UsageError(f"The method option {name} must be at least {lowest:g}.")


def require_one_of(options: object, name: str, choices: tuple[str, ...]) -> None:
    if getattr(options, name) not in choices:
        raise UsageError(f"The method option {name} must be one of: {', '.join(choices)}.")
