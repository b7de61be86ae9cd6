"""Score every admissible model: along a tree where least squares are exact, or in batches."""
