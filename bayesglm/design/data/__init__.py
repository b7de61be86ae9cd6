"""Read tables and columns, with their types, spellings and missing values."""
