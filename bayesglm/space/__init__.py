"""Which models are allowed, with what prior probability, and how many there are."""
