"""The building blocks of the schema: they read values as people write them."""

import functools
import math
import operator
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    TypeAdapter,
    create_model,
    model_validator,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import core_schema

from jthp import limits
from jthp.errors import printable, suggest

T = TypeVar("T")


class Problem(ValueError):
    """A validation failure that belongs to the setting `key`, below the table being checked."""

    def __init__(self, message: str, *key: str) -> None:
        super().__init__(message)
        self.key = key


class UnknownSetting(Problem):
    def __init__(self, name: str, known: Iterable[str]) -> None:
        self.known = list(known)
        hint = suggest(name, known)
        if not hint.endswith("?"):
            hint = f"this kind, model or type does not take it; {suggest('', sorted(known))}"
        super().__init__(f"unknown setting; {hint}", name)


class SplitLabel(Problem):
    def __init__(self, *rests: str) -> None:
        super().__init__("a label with a dot needs quotes")
        self.rests = rests


class UnknownValue(Problem):
    def __init__(self, word: Any, options: tuple[str, ...], *key: str) -> None:
        super().__init__(f"unknown value; {suggest(word, options)}", *key)
        self.word = word
        self.options = options


def squeezed(word: str) -> str:
    return re.sub(r"[\s_-]", "", word.lower())


_OTHER_SPELLINGS = {
    "4qam": "qpsk",
    "qam4": "qpsk",
    "qam16": "16qam",
    "qam64": "64qam",
    "qam256": "256qam",
    "pam4": "4pam",
    "psk8": "8psk",
    "sgd": "lms",
    **{f"cdl{letter}": letter for letter in "abcde"},
}


def choice(word: Any, options: tuple[str, ...], *key: str) -> str:
    """The option that `word` spells, whatever its case, hyphens or spaces."""
    if isinstance(word, str):
        for option in options:
            if squeezed(option) == _OTHER_SPELLINGS.get(squeezed(word), squeezed(word)):
                return option
    raise UnknownValue(word, options, *key)


class Settings(BaseModel):
    """A table of a scenario."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            raise Problem("must be a table")
        data = dict(data)
        for name, value in data.items():
            if name not in cls.model_fields:
                if cls.model_config.get("extra") == "allow":
                    continue
                raise UnknownSetting(str(name), cls.model_fields)
            annotation = cls.model_fields[name].annotation
            if get_origin(annotation) is Literal:
                data[name] = choice(value, get_args(annotation), name)
        return data

    def table(self, defaults: bool = True) -> dict[str, Any]:
        """The settings as plain TOML values, with or without those left at their defaults."""
        return self._dumped(lambda table, name: defaults or name in table.model_fields_set)

    def essentials(self) -> dict[str, Any]:
        """The settings that differ from their defaults, and so none that a later release adds."""
        return self._dumped(lambda table, name: table.is_changed(name))

    def is_changed(self, name: str) -> bool:
        field = None if name in (self.model_extra or ()) else type(self).model_fields.get(name)
        return field is None or bool(self.__dict__[name] != field.default)

    def _dumped(self, wanted: Callable[["Settings", str], bool]) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, Settings):
                return value._dumped(wanted)
            if isinstance(value, dict):
                return {name: plain(item) for name, item in value.items()}
            return [plain(item) for item in value] if isinstance(value, tuple | list) else value

        given = {name: plain(value) for name, value in self if wanted(self, name)}
        return {name: value for name, value in given.items() if value not in (None, {})}


class Own(Settings):
    """Code passed in Python, which a scenario file cannot supply. Other keys are its parameters."""

    model_config = ConfigDict(extra="allow")

    type: Literal["custom"]


def extended(union: Any, more: type[Settings]) -> Any:
    """The union's tables, each with the settings of `more` too, which win where both have one."""
    module = sys.modules[more.__module__]
    members = []
    for member in get_args(union) or [union]:
        name = more.__name__ + member.__name__
        bases = (more, member)
        members.append(
            create_model(name, __base__=bases, __module__=module.__name__, __doc__=member.__doc__)
        )
        vars(module)[name] = members[-1]  # where pickle looks for it
    return functools.reduce(operator.or_, members)


def replaced(union: Any, *variations: type[Settings]) -> Any:
    """The union with each of `variations` in place of the member that it derives from."""
    members = (next((v for v in variations if issubclass(v, m)), m) for m in get_args(union))
    return functools.reduce(operator.or_, members)


def variants(union: Any, tag: str) -> dict[str, Any]:
    """The table class for each value of `tag`."""
    return {
        value: member
        for member in get_args(union) or [union]
        if member is not str
        for value in get_args(member.model_fields[tag].annotation)
    }


@dataclass(frozen=True)
class Tagged:
    """Annotates a union of tables: the key `tag` says which one it is."""

    tag: str
    default: str | None = None
    by_name: bool = False
    """Whether the tag's value alone may stand for the table with all its defaults."""

    def table(self, union: Any, picked: Any) -> Any:
        """What `pick` gave, as a table even if it is only a name."""
        return self.pick(union, {self.tag: picked}) if isinstance(picked, str) else picked

    def pick(self, union: Any, data: Any) -> Any:
        classes = variants(union, self.tag)
        if self.by_name and isinstance(data, str):
            return choice(data, tuple(classes))
        if not isinstance(data, Mapping):
            raise Problem(f"must be a table with a key {self.tag}")
        if (word := data.get(self.tag, self.default)) is None:
            for name in data:
                if suggest(name, [self.tag]).endswith("?"):
                    raise UnknownSetting(name, [self.tag])
            if data and all(isinstance(inner, Mapping) for inner in data.values()):
                raise SplitLabel(*data)
            raise Problem(f"is missing; {suggest('', classes)}", self.tag)
        word = choice(word, tuple(classes), self.tag)
        return classes[word].model_validate({**data, self.tag: word})

    def __get_pydantic_core_schema__(self, source: Any, _: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            lambda data: self.pick(source, data), metadata={"union": source}
        )

    def __get_pydantic_json_schema__(
        self, schema: Any, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        classes = variants(schema["metadata"]["union"], self.tag)
        forms = []
        for table in dict.fromkeys(classes.values()):
            needs_tag = {} if table is classes.get(self.default or "") else {"required": [self.tag]}
            forms.append(handler(TypeAdapter(table).core_schema) | needs_tag)
        return {"anyOf": forms + [{"enum": list(classes)}] * self.by_name}


class OrAlso:
    """Annotates a setting that also takes other forms, which are given as JSON Schemas."""

    def __init__(self, *forms: JsonSchemaValue, one_item: bool = False) -> None:
        """With `one_item`, a single value may stand for a list."""
        self._forms = forms
        self._one_item = one_item

    def __get_pydantic_json_schema__(
        self, schema: Any, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        usual = handler(schema)
        item = [usual.get("items", {})] if self._one_item else []
        return {"anyOf": [usual, *item, *self._forms]}


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise Problem("must be a number")
    return value


def expand(value: Any) -> Any:
    """A list from a list, a single value, or a range `{start, stop, step}` with both its ends."""
    if isinstance(value, str) and re.fullmatch(r"[-\d. ]+(:[-\d. ]+)+", value):
        raise Problem("write a range as {start = 0, stop = 20, step = 5}, or a list as [0, 5, 10]")
    if not isinstance(value, Mapping):
        return value if isinstance(value, list | tuple) else [value]
    for name, number in value.items():
        if name not in ("start", "stop", "step"):
            raise Problem(f"unknown setting; {suggest(name, ['start', 'stop', 'step'])}", name)
        if isinstance(number, bool) or not isinstance(number, int | float):
            raise Problem("must be a number", name)
    if "start" not in value or "stop" not in value:
        raise Problem("a range needs a start and a stop, like {start = 0, stop = 20, step = 2}")
    start = value["start"]
    stop = value["stop"]
    step = value.get("step", 1)
    steps = (stop - start) / step if step else math.nan
    if not steps >= 0:
        raise Problem("the step does not lead from start to stop; change its sign or size")
    if steps >= limits.AXIS_POINTS:
        raise Problem(f"more than the limit of {limits.AXIS_POINTS:,} values; take a larger step")
    values = [start + step * index for index in range(math.floor(steps + 1e-9) + 1)]
    digits = 9 - math.floor(math.log10(abs(step)))
    return [round(number, digits) for number in values]


def _label(text: str) -> str:
    if not text.strip() or len(text) > limits.LABEL_LENGTH or printable(text, len(text)) != text:
        raise Problem(f"a label must be 1 to {limits.LABEL_LENGTH} printable characters")
    return text


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Count = Annotated[Whole, Field(ge=1)]
Index = Annotated[Whole, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0, le=1e15)]
NonNegative = Annotated[Number, Field(ge=0, le=1e12)]
Share = Annotated[Number, Field(ge=0, le=1)]
Decibels = Annotated[Number, Field(ge=-limits.DECIBELS, le=limits.DECIBELS)]
Label = Annotated[str, BeforeValidator(lambda text: _label(str(text)))]
_RANGE = {
    "type": "object",
    "properties": {name: {"type": "number"} for name in ("start", "stop", "step")},
    "required": ["start", "stop"],
    "additionalProperties": False,
}
Several = Annotated[
    tuple[T, ...],
    BeforeValidator(expand),
    Field(min_length=1, max_length=limits.AXIS_POINTS),
    OrAlso(_RANGE, one_item=True),
]
"""One value, a list or a range."""


def setting(doc: str, default: Any = ..., **bounds: Any) -> Any:
    """A field with its line in the scenario reference."""
    return Field(default, description=doc, **bounds)


def one_or_each(values: tuple[T, ...] | None, count: int, what: str, *key: str) -> None:
    """Refuse a list that has neither one entry nor one for each of `count` things."""
    if values is not None and len(values) not in (1, count):
        raise Problem(f"has {len(values)} values for {count} {what}; give 1 or {count}", *key)
