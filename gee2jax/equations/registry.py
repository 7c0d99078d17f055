"""Names of families and links, and the lookup of their definitions.

The rest of the package refers to a family or a link by name. The name of a user-defined one is a
`str` subclass that carries the definition, so no global table grows with each fit.
"""

from typing import Any, TypeVar

from gee2jax.errors import DataError

T = TypeVar("T")


class CustomName(str):
    """The name of a user-defined family or link. Equality also compares the definition's `key`."""

    key: str
    definition: Any

    def __new__(cls, name: str, key: str, definition: Any) -> "CustomName":
        instance = super().__new__(cls, name)
        instance.key, instance.definition = key, definition
        return instance

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.key, None), vars(self)

    def __deepcopy__(self, _: object) -> "CustomName":
        return self

    def __repr__(self) -> str:
        """This text is part of the key of a cached executable."""
        return f"<{self} {self.key}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomName) and repr(self) == repr(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(repr(self))


class LinkAlias(str):
    """A user-defined link that has the values of a built-in one, and equals that link's name.

    It prints as the user's name for it.
    """

    original_name: CustomName

    def __str__(self) -> str:
        return str(self.original_name)

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


class Registry(dict[str, T]):
    """The built-in definitions by name. A `CustomName` resolves to the definition it carries."""

    def __missing__(self, name: str) -> T:
        if isinstance(name, CustomName):
            return name.definition
        raise KeyError(name)


def check_definition(kind: str, option: str, function: object, example: str, name: object) -> None:
    """Validate the `function` and the `name` of a `Family` or a `Link`."""
    if not callable(function):
        raise DataError(
            f"{kind}: give {option}= as a JAX function, such as {example}, not {function!r}."
        )
    if not isinstance(name, str) or not name.strip():
        raise DataError(f"{kind}: give name= as text, not {name!r}.")
