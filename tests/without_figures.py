"""Figures are most of a small run's time. As a script, this is himce-bids without them."""

import sys

from himce_bids.cli.app import main


def skip_figures(replace=setattr):
    from himce_bids.report.figures import brain_pictures, charts, connectomes, profiles

    replace(brain_pictures, "picture", lambda *_: b"")
    for module, name, draw in [(own, *item) for own in (charts, connectomes, profiles) for item in vars(own).items()]:
        if getattr(draw, "__annotations__", {}).get("return") is bytes:
            replace(module, name, lambda *_: b"")


if __name__ == "__main__":
    skip_figures()
    sys.exit(main())
