"""A hook of mkdocs that adds the pages whose sources lie outside docs/.

These are CONTRIBUTING.md and the tutorials. A notebook becomes a Markdown page with the outputs
that are saved in it. It is not run here: `make tutorials` does that.
"""

import base64
import re
from pathlib import Path

import nbformat
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def _text_block(text):
    """Return printed text as a terminal leaves it, with only the last state of a progress bar."""
    lines = (line.rpartition("\r")[2] for line in TERMINAL_CODES.sub("", text).split("\n"))
    text = "\n".join(lines).strip("\n")
    return f"```{{.text .output}}\n{text}\n```" if text.strip() else ""


def _convert(path):
    """Return a notebook's Markdown, and the bytes of its images by file name."""
    parts, images = [], {}
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace(".ipynb)", ".md)"))
            continue
        parts.append(f"```python\n{cell.source}\n```")
        for output in cell.outputs:
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(images) + 1}.png"
                images[name] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({name})")
            elif 'class="dataframe"' in data.get("text/html", ""):
                table = re.search(r"<table.*</table>", data["text/html"], re.DOTALL)[0]
                parts.append(f'<div class="output">{table}</div>')
            else:
                parts.append(_text_block(output.get("text") or data["text/plain"]))
    parts.append(f"To run this tutorial yourself, [download the notebook]({path.name}).")
    return "\n\n".join(parts), images


def on_files(files, config):
    contributing = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    contents = {"contributing.md": contributing.replace("](docs/", "](")}
    for path in sorted((ROOT / "tutorials").glob("*.ipynb")):
        page, images = _convert(path)
        tutorial = {f"{path.stem}.md": page, path.name: path.read_bytes(), **images}
        contents |= {f"tutorials/{name}": content for name, content in tutorial.items()}
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))
    return files
