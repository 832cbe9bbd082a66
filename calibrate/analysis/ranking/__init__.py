"""Which combination is best, and how sure that is."""
