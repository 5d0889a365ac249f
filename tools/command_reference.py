"""A hook of mkdocs that fills the command reference with each command's own help."""

import contextlib
import io

from xdef._commands import main

COMMANDS = ("demo", "forecast", "score", "plot", "sweep", "train", "info", "copy")


def _help(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return f"## xdef {command}\n\n```text\n{text.getvalue()}```\n"


def on_page_markdown(markdown, **_):
    return markdown.replace("<!-- help -->", "\n".join(map(_help, COMMANDS)))
