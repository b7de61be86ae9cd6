"""Tables and figures that are computed from an `Analysis` on request."""
