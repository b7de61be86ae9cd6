"""Draw a posterior."""
