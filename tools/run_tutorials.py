"""Runs the named notebooks, or all, in an empty folder. --save writes their outputs back."""

import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# The kernel "python3" runs the first python on the path.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
LOCAL_PATH = re.compile(r"(/[\w.-]+){2,}\.py:\d+: ")

named = [Path(argument) for argument in sys.argv[1:] if argument != "--save"]
for path in named or sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb")):
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(
            notebook, timeout=900, record_timing=False, coalesce_streams=True, resources=resources
        ).execute()
    print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
    if "--save" in sys.argv:
        path.write_text(LOCAL_PATH.sub("", nbformat.writes(notebook)) + "\n", encoding="utf-8")
