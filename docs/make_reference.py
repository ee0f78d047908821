"""Write reference.md from the docstrings of the public names."""

import dataclasses
import enum
import inspect
import re
from pathlib import Path
from typing import Any

import qnvar_jax
from qnvar_jax import paper, plot, problems

HEADER = "# API reference\n\nThis page is written from the docstrings by `python docs/make_reference.py`.\n"


_INTERNAL = ("self", "policy")


def _signature(function: Any) -> str:
    """Show names and defaults, without annotations."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name not in _INTERNAL]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def _markdown(docstring: str) -> str:
    """Turn the sections of a docstring into lists, and its example into a block."""
    text, _, example = docstring.replace("``", "`").partition("\n\nExample:\n")

    def as_list(section: re.Match[str]) -> str:
        body = re.sub(r"\n {8}", " ", section[2])
        return f"{section[1]}:\n" + re.sub(r"\n {4}([\w*]+):", r"\n- `\1`:", body)

    text = re.sub(r"^(Args|Attributes|Raises):((?:\n {4}.*)+)", as_list, text, flags=re.MULTILINE)
    text = re.sub(r"^Returns:\n {4}(.)", lambda match: f"Returns {match[1].lower()}", text, flags=re.MULTILINE)
    return text + (f"\n\n{example}" if example else "")


def _entry(name: str, item: Any) -> str:
    is_built_by_users = not inspect.isclass(item) or name in (
        "AskTell",
        "Bounds",
        "Constraint",
        "LinearConstraint",
        "Model",
    )
    is_method = dataclasses.is_dataclass(item) and hasattr(item, "check_size")
    call = f"`{name}{_signature(item)}`\n\n" if is_built_by_users or is_method else ""
    entry = f"### {name}\n\n{call}{_markdown(inspect.getdoc(item) or '')}\n"
    if not inspect.isclass(item) or is_method:
        return entry
    if issubclass(item, enum.Enum):
        return entry + "\n" + ", ".join(f"`{member.name}` = {member.value}" for member in item) + "\n"
    members = [
        f"- `.{member}{'' if isinstance(value, property) else _signature(value)}`: "
        + " ".join((inspect.getdoc(value) or "").replace("``", "`").split())
        for member, value in vars(item).items()
        if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property))
    ]
    return entry + ("\nMembers:\n\n" + "\n".join(members) + "\n" if members else "")


def reference() -> str:
    """Return the whole page."""
    parts = [HEADER]
    for module in (qnvar_jax, plot, problems, paper):
        parts.append(f"## {module.__name__}\n\n{_markdown(inspect.getdoc(module) or '')}\n")
        names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
        parts += [_entry(name, getattr(module, name)) for name in names]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference())
