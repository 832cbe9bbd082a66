"""Stage 2: finding the stem, measuring it, and clearing what stands round its foot."""
