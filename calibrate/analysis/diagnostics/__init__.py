"""Sensitivity, profiles and identifiability."""
