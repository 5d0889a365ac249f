"""How good the ensembles are: `make skill`."""
