"""Maximum likelihood by Newton's method, and the Laplace approximation around it."""
