"""Correct the draws by what held-out values show."""
