"""What every section of a plant file shares: its types of value, and the wording of its refusals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails, PydanticCustomError

from offline_design.errors import PlantError, brief, suggestion
from offline_design.expressions import profiles
from offline_design.expressions.scope import Scope
from offline_design.plant.network import Network


def scope_in(info: ValidationInfo) -> Scope:
    """The parameters of the file that is being read; none for a section made in Python."""
    return info.context if isinstance(info.context, Scope) else Scope()


def _number(given: object, info: ValidationInfo) -> float:
    return scope_in(info).number(given)


def _integer(given: object, info: ValidationInfo) -> int:
    if isinstance(given, int) and not isinstance(given, bool):
        return given
    value = _number(given, info)
    if not value.is_integer():
        raise PlantError(f"is {value:g}; give a whole number")
    return int(value)


def _pole(given: object, info: ValidationInfo) -> complex:
    value = scope_in(info).value(given)
    if isinstance(value, profiles.Profile):
        raise PlantError("depends on z; give a constant")
    return complex(value)


def _entry(given: object, info: ValidationInfo) -> profiles.Entry:
    return scope_in(info).entry(given)


def listed(given: object) -> object:
    """A single value stands for a list of one."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    return given if isinstance(given, list | tuple) else [given]


def _rows(given: Any) -> object:
    rows: Any = listed(given)
    if not any(isinstance(row, list | tuple) for row in rows):
        return [rows]
    if any(not isinstance(row, list | tuple) or len(row) != len(rows[0]) for row in rows):
        raise PlantError("has rows of different lengths; write each as a list in [ ], all equally long")
    return rows


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Integer = Annotated[int, BeforeValidator(_integer)]
Vector = Annotated[tuple[Number, ...], BeforeValidator(listed)]
Matrix = Annotated[tuple[tuple[Number, ...], ...], BeforeValidator(_rows)]
Poles = Annotated[tuple[Annotated[complex, PlainValidator(_pole)], ...], BeforeValidator(listed)]
Entries = Annotated[tuple[Annotated[Any, PlainValidator(_entry)], ...], BeforeValidator(listed)]


class Section(BaseModel):
    """A table of a plant file. Unknown keys are refused, and numbers may be expressions in the parameters."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    if not TYPE_CHECKING:  # a type checker keeps the signature that it derives from the fields

        def __init__(self, /, **keys):
            try:
                super().__init__(**keys)
            except ValidationError as error:
                raise PlantError(_sentence(type(self).__name__, error.errors()[0])) from None

        # Or pydantic would validate tables through it too, and lose the file's parameters on the way.
        __init__.__pydantic_base_init__ = True

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, Mapping) else ():
            if key not in known and key not in cls.model_fields:
                context = {"key": str(key), "hint": suggestion(str(key), known)}
                raise PydanticCustomError("unknown_key", "is not a known key; {hint}", context)
        return given

    @classmethod
    def read(cls, name: str, given: object, scope: Scope | None = None) -> Self:
        """Validate a table of a plant file.

        Parameters
        ----------
        name : str
            The table's name, with which a refusal starts.
        given : mapping
            Its keys.
        scope : Scope, optional
            The parameters that its expressions may use.

        Returns
        -------
        Self
            The section.

        Raises
        ------
        PlantError
            If a key is refused.

        :meta private:
        """
        try:
            return cls.model_validate(given, context=scope)
        except ValidationError as error:
            raise PlantError(_sentence(name, error.errors()[0])) from None

    def check(self, plant: Network) -> None:
        """Check that the section fits a plant, and raise `PlantError` if it does not.

        Parameters
        ----------
        plant : Plant or Network
            The file's plant.

        :meta private:
        """


def _sentence(name: str, error: ErrorDetails) -> str:
    context = error.get("ctx", {})
    key = name + "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"])
    if error["type"] == "unknown_key":
        return f"{key}.{context['key']}: {error['msg']}"
    if error["type"] == "value_error":
        return f"{key}: {context['error']}"
    if error["type"] == "missing":
        return f"{key}: is missing; add it"
    wanted = {"model_type": "should be a table of keys", "tuple_type": "should be a list in [ ]"}
    cause = wanted.get(error["type"], error["msg"].removeprefix("Input "))
    return f"{key}: is {brief(error['input'])}, but {cause[:1].lower()}{cause[1:]}"
