"""Figures, pages and spreadsheets."""
