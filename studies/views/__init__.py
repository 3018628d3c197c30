"""Figures, pages and tables of results. Matplotlib, Jinja and pandas are imported only by way of this package."""
