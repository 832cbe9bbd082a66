"""Stage 4: giving the skeleton its wood and needles, and cutting it into internodes."""
