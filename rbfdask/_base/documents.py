"""Documents that users write, in YAML or JSON, and what is said when one is wrong."""

import difflib
import json
import reprlib
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError, model_validator

from rbfdask._base.errors import InputError, marked_text
from rbfdask._base.locations import existing
from rbfdask._base.options import with_known_keys

_LARGEST_FILE = 1 << 20
# Pydantic puts these in an error's path: the kind of a job, and the forms that a value may take.
_KINDS = ("map", "grid", "fit", "evaluate", "contour", "total")
_FORMS = ("int", "float", "str", "bool")


class Document(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, given: Any) -> Any:
        fields = cls.model_fields.items()
        return with_known_keys(given, {key: own.annotation is bool for key, own in fields})


def validated(adapter: TypeAdapter[Any], document: Any, context: str | None = None) -> Any:
    try:
        return adapter.validate_python(document, context=context)
    except ValidationError as error:
        raise InputError(explain(error.errors(), is_flat=bool(context))) from None


def explain(errors: Sequence[Any], is_flat: bool = False) -> str:
    """Put pydantic's errors in a few sentences. It lists one for each form that a key may take."""
    by_key: dict[str, list[Any]] = {}
    for error in errors[:50]:
        parts = [part for part in error["loc"] if isinstance(part, str)]
        parts = parts[parts[:1] == ["body"] :]
        at = int(parts[:1] == ["job"])  # as within a schedule
        if not is_flat and parts[at:] and parts[at] in _KINDS:
            del parts[at]
        keys = [part for part in parts if part.isidentifier() and part not in _FORMS]
        by_key.setdefault(".".join(keys[is_flat and keys[:1] == ["grid"] :]), []).append(error)
    return " ".join(_sentence(key, own) for key, own in [*by_key.items()][:5])


def _sentence(key: str, errors: list[Any]) -> str:
    # A form that the value has the type for says more than those that it has not.
    telling = [error for error in errors if not error["type"].endswith(("_type", "_parsing"))]
    if all(error["type"] == "literal_error" for error in telling):
        telling = errors
    text = ", or ".join([*dict.fromkeys(map(_reason, telling))][:3]).replace(", or must be", ", or")
    given, kind = telling[0]["input"], telling[0]["type"]
    if text.startswith("must") and kind != "value_error":
        text += f", not {reprlib.repr(given)}"
    if kind == "literal_error" and isinstance(given, str):
        choices = _choices_in(telling[0])
        text += "".join(
            f". Did you mean {c!r}?" for c in difflib.get_close_matches(given[:60], choices, 1)
        )
    text = text if text.endswith((".", "?")) else f"{text}."
    if text.startswith("must"):
        return f"``{key}`` {text}" if key else f"It {text}"
    return f"``{key}``: {text}" if key else text


def _choices_in(error: Any) -> list[str]:
    return error["ctx"]["expected"].split("'")[1::2]


def _reason(error: Any) -> str:
    kind, message = error["type"], str(error["msg"])
    if kind in ("model_type", "model_attributes_type", "dataclass_type"):
        return "must be keys with their values"
    if kind == "json_invalid":
        return f"The body is not JSON: {error['ctx']['error']} at character {error['loc'][-1]}"
    if kind.startswith("union_tag"):
        return f"kind must be one of {', '.join(_KINDS)}"
    if kind == "literal_error" and len(choices := _choices_in(error)) > 1:
        return f"must be one of {', '.join(choices)}"
    if kind == "value_error":
        return marked_text(error["ctx"]["error"])
    message = message.partition(", unable to parse")[0].partition(" after validation")[0]
    return (
        "must"
        + message.partition(" should")[2]
        .replace("a valid ", "a ")
        .replace("a integer", "a whole number")
        if " should" in message
        else message
    )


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
    except (UnicodeError, yaml.reader.ReaderError):
        raise InputError(f"{file} is not text in UTF-8 or UTF-16. Save it as UTF-8.") from None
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
