"""Each command's options, from the same declarations as its `--help`."""

import re
from typing import Any

import typer

from rmjax.cli._app import app


def _row(parameter: Any) -> str:
    is_option = parameter.param_type_name == "option"
    names = [*parameter.opts, *parameter.secondary_opts] if is_option else [parameter.name.upper()]
    text = re.sub(r"\s*\[default: (.*)\]", r" Default: \1.", parameter.help or "")
    if is_option and parameter.required:
        text += " Required."
    elif is_option and parameter.default is not None and not parameter.is_flag:
        text += f" Default: `{parameter.default}`."
    return f"| {'<br>'.join(f'`{name}`' for name in names)} | {text.replace('<', '&lt;')} |"


def options() -> str:
    lines = ["## All options"]
    for name, command in typer.main.get_command(app).commands.items():
        if command.params:
            lines += ["", f"### rmjax {name}", "", command.help, ""]
            lines += ["| Option | Meaning |", "|---|---|", *map(_row, command.params)]
    return "\n".join(lines) + "\n"
