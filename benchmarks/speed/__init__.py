"""How fast and how frugal xdef is: `make speed`, on an otherwise idle machine."""
