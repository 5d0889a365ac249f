"""The interval that each value of a total or a mean stands for."""
