"""Makes messages without checking them, for senders whose values are right by construction.

A replay makes a dozen messages in each step, and none of them crosses a boundary. pydantic's own `model_construct` is
slower than validating.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import BaseModel

from .messages import Message

Model = TypeVar("Model", bound=Message)

# The four slots that every pydantic model has. A frozen one refuses to set them in the usual way.
_set_values, _set_given, _set_extra, _set_private = (
    vars(BaseModel)[slot].__set__
    for slot in ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")
)


def maker_of(model: type[Model]) -> Callable[[dict[str, Any]], Model]:
    """For a model with no mutable default. The function takes the fields by name, each already of its own type."""
    defaults = {name: field.default for name, field in model.model_fields.items()}
    allocate = object.__new__

    def make(fields: dict[str, Any]) -> Model:
        message = allocate(model)
        _set_values(message, defaults | fields)
        _set_given(message, {*fields})
        _set_extra(message, None)
        _set_private(message, None)
        return message

    return make
