"""From a formula and a frame to a response, columns and terms. The only user of patsy."""
