"""GreenLab for beech (Letort et al. 2008, doi:10.1071/FP08065)."""
