"""Figures of a result, for report.html and for Scipion."""
