"""The report: one self-contained HTML page for a revision."""
