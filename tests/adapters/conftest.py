import importlib.util

# These run in an environment of their own: `make test-earth2studio`.
collect_ignore = (
    []
    if importlib.util.find_spec("earth2studio")
    else ["test_earth2studio_wrappers.py", "toy_wrappers.py"]
)
