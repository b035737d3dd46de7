"""Pydantic's findings, as messages that name the key and the way out."""

import json
from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from ..errors import choices
from .spelling import keys_of, members_of, models


def explain(error: ValidationError, model: type[BaseModel]) -> list[str]:
    """One message for each key that is wrong."""
    found: dict[str, str] = {}
    for finding in error.errors():
        key, parent = _follow(finding["loc"], model)
        found.setdefault(key, _message(finding, key, parent))
    return list(found.values())


def with_method(options: list[Any], method: object) -> list[type[BaseModel]]:
    """Those of the sections whose `method` can be this one."""
    return [
        model
        for model in models(options)
        if "method" in model.model_fields and method in get_args(model.model_fields["method"].annotation)
    ]


def _follow(location: tuple[int | str, ...], model: type[BaseModel]) -> tuple[str, list[Any]]:
    """The dotted key, without pydantic's own steps, and the types of the section that holds it."""
    options: list[Any] = [model]
    parent, path = options, []
    for step in location:
        if len(models(options)) > 1 and (chosen := with_method(options, step)):
            options = list(chosen)
        elif keys := keys_of(options):
            parent, options = options, keys.get(str(step), [])
            path.append(str(step))
        elif members := members_of(options):
            options = members
            if isinstance(step, str) and "[" in step:
                break
            path.append(str(step + 1) if isinstance(step, int) else step)
    return ".".join(path), parent


def _message(finding: Mapping[str, Any], key: str, parent: list[Any]) -> str:
    kind, given, context = finding["type"], finding["input"], finding.get("ctx", {})
    if kind == "extra_forbidden":
        return f"{key} is not a known key. {choices(key.rpartition('.')[2], keys_of(parent), 'Keys here')}"
    if kind == "missing":
        return f"{key} is missing."
    if kind == "union_tag_not_found":
        return f'{key}.method is missing. Write, for example, method = "klett".'
    if kind == "union_tag_invalid":
        methods = context["expected_tags"].replace("'", "").split(", ")
        return f'{key}.method is "{context["tag"]}". {choices(context["tag"], methods, "Methods")}'
    cause = finding["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    if isinstance(given, dict):
        return f"{key}: {cause}."
    return f"{key} is {json.dumps(given, default=str, ensure_ascii=False)[:80]}: {cause[0].lower()}{cause[1:]}."
