"""LIGNUM, the Scots pine model of Perttunen et al. (1996) and Sievänen et al. (2018)."""
