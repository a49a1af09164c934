"""A Griffe extension that turns rmjax's docstrings into Markdown, and shows records' fields."""

import re
import textwrap
from typing import Any

import griffe

_SECTION = re.compile(r"^(Args|Attributes|Raises|Returns):\n((?: {4}.*(?:\n|$))+)", re.MULTILINE)
_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def _section(found: re.Match[str]) -> str:
    """A list, whose items may each describe several names, as in `outer, inner: ...`."""
    lines = [f"**{found[1].replace('Args', 'Arguments')}**", ""]
    for item in re.split(r"\n(?=\S)", textwrap.dedent(found[2]).strip()):
        item = " ".join(item.split())
        if named := re.fullmatch(r"([*\w]+(?:, [*\w]+)*): (.*)", item):
            item = ", ".join(f"**`{name}`**" for name in named[1].split(", ")) + f": {named[2]}"
        lines.append(f"- {item}")
    return "\n".join(lines) + "\n"


def _markdown(docstring: str) -> str:
    return _EXAMPLE.sub("```pycon\n\\g<0>\n```", _SECTION.sub(_section, docstring))


class Manual(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _markdown(obj.docstring.value)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """A record without `__init__` has no signature, so its fields give the shapes."""
        fields = [
            f"{name}: {field.annotation}"
            for name, field in cls.members.items()
            if isinstance(field, griffe.Attribute)
            and field.annotation
            and "property" not in field.labels
            and not name.startswith("_")
        ]
        if fields and cls.docstring and "__init__" not in cls.members:
            cls.docstring.value = "\n".join(["```python", *fields, "```", "", cls.docstring.value])

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        """A default that is a private constant is shown by its value."""
        for function in mod.members.values():
            for parameter in function.parameters if isinstance(function, griffe.Function) else ():
                constant = mod.members.get(str(parameter.default))
                if isinstance(constant, griffe.Attribute) and constant.is_private:
                    parameter.default = constant.value
