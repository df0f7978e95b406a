"""The report: words, figures and the page."""
