"""The fitters of responses that are classes: ordered, or not."""
