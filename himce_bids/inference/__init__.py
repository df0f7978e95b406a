"""Arrays only: models, Rubin's rules, permutation and thresholds."""
