"""What a step proposes: the `moves`, and their `adaptation` to the draws and the columns.

`neighbours` finds correlated columns, and `dependence` finds sets of columns that nearly cancel.
"""
