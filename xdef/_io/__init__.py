"""Opens and merges files, and writes stores and exports."""
