"""Charts, pictures of the brain, and the slice viewer."""
