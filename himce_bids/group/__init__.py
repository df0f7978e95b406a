"""A group analysis of completed data of any kind."""
