"""Documents that users write, in YAML or JSON, and what is said when one is wrong."""

import difflib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)

from rbfdask._base.errors import InputError
from rbfdask._base.locations import existing
from rbfdask._base.options import Option

Checked = TypeVar("Checked")

_LARGEST_FILE = 1 << 20


class Document(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, given: Any) -> Any:
        for key, value in given.items() if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                name = str(key)[:60]
                [nearest] = difflib.get_close_matches(name.lower(), cls.model_fields, 1, 0.0)
                raise ValueError(
                    f"The key {name!r} is not known. Did you mean {nearest!r}? "
                    f"The keys here are {', '.join(sorted(cls.model_fields))}."
                )
            # YAML's yes and no would pass for the numbers 1 and 0.
            items = value if isinstance(value, list) else [value]
            if cls.model_fields[key].annotation not in (bool, bool | None) and any(
                i is True or i is False for i in items
            ):
                raise ValueError(
                    f"{key} cannot be true or false. If it is a word, put it in quotes."
                )
        return given


def keys_of(name: str, options: Mapping[str, Option]) -> type[Document]:
    """A document with a key for each of these options."""
    keys: dict[str, Any] = {}
    for key, declared in options.items():
        kind, default, description = declared.kind.in_jobs, declared.default, declared.help
        if declared.otherwise:
            description += f" Default: {declared.otherwise}."
        if declared.kind.parses_keys:
            kind = Annotated[kind, BeforeValidator(declared.kind.parse)]
        default = list(default) if isinstance(default, tuple) else default
        keys[key] = (
            kind | None if default is None else kind,
            Field(default, description=description),
        )
    return create_model(name, __base__=Document, **keys)


def validated(validate: Callable[[Any], Checked], document: Any) -> Checked:
    try:
        return validate(document)
    except ValidationError as error:
        raise InputError(explain(error.errors())) from None


def explain(errors: Sequence[Any]) -> str:
    """Pydantic's errors in a few sentences. It lists one for each form that a key may take."""
    by_key: dict[str, list[Any]] = {}
    for error in errors[:50]:
        parts = [part for part in error["loc"] if isinstance(part, str)]
        if parts[:1] == ["body"]:
            parts = parts[1:]
        for tag_at in (0, 1):  # the kind of a job, alone or within a schedule
            is_tag = parts[tag_at:][:1] in (["fit"], ["grid"], ["map"], ["evaluate"])
            if is_tag and parts[:tag_at] in ([], ["job"]):
                del parts[tag_at]
        keys = [p for p in parts if p.isidentifier() and p not in ("int", "float", "str")]
        by_key.setdefault(".".join(keys), []).append(error)
    return " ".join(
        f"``{key}``: {_reasons(own)}" if key else _reasons(own)
        for key, own in [*by_key.items()][:5]
    )


def _reasons(errors: list[Any]) -> str:
    # A form that it has the type for says more than those that it has not.
    telling = [error for error in errors if not error["type"].endswith(("_type", "_parsing"))]
    text = ", or ".join([*dict.fromkeys(map(_reason, telling or errors))][:3])
    text = text.replace(", or it should be", ", or")
    return text if text.endswith((".", "?")) else f"{text}."


def _reason(error: Any) -> str:
    kind, message = error["type"], str(error["msg"])
    if kind in ("model_type", "model_attributes_type"):
        return "it should be keys with their values"
    if kind == "json_invalid":
        return f"The body is not JSON: {error['ctx']['error']} at character {error['loc'][-1]}"
    if kind.startswith("union_tag"):
        return "kind must be map, fit, grid or evaluate"
    if kind == "literal_error" and isinstance(given := error["input"], str):
        choices = error["ctx"]["expected"].split("'")[1::2]
        nearest = difflib.get_close_matches(given[:60], choices, n=1)
        message += f", not {given[:60]!r}" + (f". Did you mean {nearest[0]!r}?" if nearest else "")
    return message.removeprefix("Value error, ").replace("Input should", "it should")


def read_document(path: object) -> Any:
    """Read a file of JSON or, under any other suffix, of YAML. Nothing in it is run."""
    import yaml

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            _without_repeats(
                [(key.value, None) for key, _ in node.value if isinstance(key.value, str)]
            )
            return super().construct_mapping(node, deep)

    file = existing(path)
    if not file.is_file() or file.stamp()[0] > _LARGEST_FILE:
        raise InputError(f"{file} is not a job file, which is YAML or JSON of up to 1 MB.")
    try:
        if file.suffix == ".json":
            return parse_json(file.read_bytes())
        if (document := yaml.load(file.read_bytes(), Loader)) is None:
            raise ValueError("it is empty, and needs keys such as kind and output.")
        return document
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{file} cannot be read: {' '.join(str(error).split())}") from None


def parse_json(content: bytes) -> Any:
    return json.loads(content, object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r} is given twice.")
        found[key] = value
    return found
