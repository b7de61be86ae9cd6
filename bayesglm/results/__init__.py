"""Everything derived from a posterior: tables, predictions, plots and files."""
