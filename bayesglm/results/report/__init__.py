"""Lay out tables as text, HTML, LaTeX and CSV."""
