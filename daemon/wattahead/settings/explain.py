"""Errors in a config, in the user's terms. No value is repeated unless it cannot be a secret."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from wattahead.settings.integrations import PREFIX_PATTERN
from wattahead.settings.model import Settings
from wattahead.settings.section import SLUG_PATTERN

_BY_TYPE = {
    "missing": "this key is required",
    "model_type": "this must be a section with keys of its own",
    "dict_type": "this must be a section with keys of its own",
    "tuple_type": 'this must be text in quotes, or a list such as ["a", "b"]',
    "string_type": "this must be text in quotes",
    "path_type": "this must be a path in quotes",
}
_BY_PATTERN = {
    SLUG_PATTERN: "a name has 1 to 64 of the characters a-z, A-Z, 0-9, `_` and `-`, and starts with a letter or digit",
    PREFIX_PATTERN: "a prefix has letters, digits, `_`, `-` and `.`, with a `/` only between two levels",
}
_SYNTAX_HINTS = (
    (r"^```", "Remove the lines of backticks."),
    (r"[\u201c\u201d\u2018\u2019]", "Use straight quotes."),
    (r"[\u00a0\u200b\u202f]", "The line holds an invisible character or a no-break space: type it again."),
    (r"^\s*[\w.]+\s*:", "Write `key = value`."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r'=\s*"[^"]*\\', "Put text with backslashes in single quotes."),
    (r"^[^=]*=\s*([A-Za-z/~]|\d+\.\d+\.|\d+:)", "Put text in quotes."),
)


def explain(error: ValidationError, root: type[BaseModel] = Settings) -> list[str]:
    details = [detail for detail in error.errors() if detail["type"] != "default_factory_not_called"]
    lines = (": ".join(filter(None, (_key(detail["loc"]), _cause(detail, root)))) for detail in details)
    return list(dict.fromkeys(lines))


def explain_syntax(error: ValueError, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rpartition("\n")[2]
    hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line[:1000])), "")
    return f"{error}. {hint}".rstrip()


def _key(location: Sequence[int | str]) -> str:
    return ".".join(part for part in location if isinstance(part, str) and part != "[key]")


def _cause(detail: ErrorDetails, root: type[BaseModel]) -> str:
    context = detail.get("ctx", {})
    if detail["type"] == "extra_forbidden":
        return f"unknown key; {_suggestion(detail['loc'], root)}"
    if context.get("pattern") in _BY_PATTERN:
        return _BY_PATTERN[context["pattern"]]
    if detail["type"].startswith("date_"):
        return "this must be a date, such as 2026-03-09"
    if detail["type"] == "value_error":
        return str(context["error"])
    return _BY_TYPE.get(detail["type"]) or detail["msg"].replace("Input should", "this should")


def _suggestion(location: Sequence[int | str], root: type[BaseModel]) -> str:
    key, known = str(location[-1]).lower(), _keys_at(location[:-1], root)
    homes = [section for section in root.model_fields if key in _keys_at([section, "any"], root)]
    if close := get_close_matches(key, known, 1, 0.75 if homes else 0.6):
        return f"did you mean `{close[0]}`?"
    if homes:
        return f"it belongs under [{homes[0]}{'.<name>' if homes[0] in ('meters', 'loads', 'groups') else ''}]"
    return f"the keys here are {', '.join(known)}"


def _keys_at(location: Sequence[int | str], root: type[BaseModel]) -> list[str]:
    """The keys of the section that holds or is `location`. No section has a section within it."""
    annotation: Any = root.model_fields[str(location[0])].annotation if location else root
    kinds = (annotation, *get_args(annotation))
    return next(list(kind.model_fields) for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel))
