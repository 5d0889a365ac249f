"""A hook of mkdocs that fills the command reference with each command's own help."""

from xdef._commands import parser


def _help():
    (commands,) = (
        action.choices
        for action in parser()._actions  # noqa: SLF001  (argparse has no public list of them)
        if isinstance(action.choices, dict)
    )
    return "\n".join(
        f"## xdef {name}\n\n```text\n{command.format_help()}```\n"
        for name, command in commands.items()
    )


def on_page_markdown(markdown, **_):
    return markdown.replace("<!-- help -->", _help()) if "<!-- help -->" in markdown else markdown
