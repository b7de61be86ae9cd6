"""What a user does with a posterior: tables, predictions, plots and files."""
