"""A hook of mkdocs that runs the examples of docs/gallery.md, and shows what each one draws.

The examples run in order and share their variables. If one ends in a figure or an animation, or
is a command, its image goes below it, and into the built site only.
"""

import ast
import contextlib
import re
import shlex
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.animation import Animation
from matplotlib.figure import Figure
from mkdocs.structure.files import File

from xdef._commands import main

PAGE = "gallery.md"
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def _run(source, variables):
    """Run an example, and return the value of its last line, as a notebook would."""
    module = ast.parse(source)
    last = module.body.pop().value if isinstance(module.body[-1], ast.Expr) else ast.Constant(None)
    exec(compile(module, PAGE, "exec"), variables)
    return eval(ast.unparse(last), variables)


def _draw(language, source, variables):
    """Run an example, and return the file of its image, or None if it draws nothing."""
    if language == "console":
        _prompt, _xdef, *arguments = shlex.split(source)
        if main(arguments):
            raise RuntimeError(f"This command of {PAGE} failed: {source}")
        return Path(arguments[arguments.index("--out") + 1])
    result = _run(source, variables)
    if isinstance(result, Figure):
        result.savefig(path := Path("figure.png"), dpi=100)
    elif isinstance(result, Animation):
        result.save(path := Path("animation.gif"), writer="pillow", fps=2, dpi=100)
    else:
        return None
    plt.close("all")
    return path


def on_files(files, config):
    plt.switch_backend("Agg")
    page, variables = files.get_file_from_path(PAGE), {}
    markdown = page.content_string

    def with_image(example):
        image = _draw(*example.groups(), variables)
        if image is None:
            return example[0]
        heading = re.findall(r"^#+ (.*)", markdown[: example.start()], re.MULTILINE)[-1]
        name = f"gallery/{re.sub(r'[^a-z]+', '-', heading.lower())}{image.suffix}"
        files.append(File.generated(config, name, content=image.read_bytes()))
        return f"{example[0]}\n\n![{heading}]({name})"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.content_string = EXAMPLE.sub(with_image, markdown)
    return files
