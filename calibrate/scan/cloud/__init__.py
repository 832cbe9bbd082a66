"""Stage 1: cleaning the cloud and covering it with patches; and the ground in it."""
