"""The output folder, what is written to it, and how it is read again."""
