"""The steps of each command that grows trees: evaluate, analyse, and write the files."""
