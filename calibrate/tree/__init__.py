"""The Tree table, its validation and its measurements."""
