"""The steps of a merge: telling pieces apart, choosing among them, and laying them together."""
