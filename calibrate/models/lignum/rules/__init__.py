"""The growth rules. A module here that defines `RULE` is a rule of the model."""
