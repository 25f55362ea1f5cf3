"""The web viewer and report.html."""
