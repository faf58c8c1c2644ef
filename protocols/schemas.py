"""JSON Schemas of the messages, from the models that check them."""

from typing import Any

from pydantic.json_schema import models_json_schema

from .messages import MODELS


def message_schemas() -> dict[str, Any]:
    """One document, with each kind of topic's payload under `properties`."""
    references, document = models_json_schema([(model, "validation") for model in MODELS.values()])
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "gridtick's messages, by the part of the topic that follows gridtick/<site>/",
        "properties": {kind: references[model, "validation"] for kind, model in MODELS.items()},
        **document,
    }
