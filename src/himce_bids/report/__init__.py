"""The QC report: its figures, tables and page."""
