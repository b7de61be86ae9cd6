"""The members of the results class, by subject. They label and document, and do no work."""
