"""A `fit.json` that may have been edited by hand, against `fit.schema.json`."""

import datetime as dt
import functools
import json
from collections.abc import Callable
from importlib import resources
from typing import Any

import fastjsonschema

from jaxopt_pricing import InputError


def check_keys(name: str, saved: dict[str, Any]) -> None:
    try:
        _validator()(saved)
    except fastjsonschema.JsonSchemaValueException as error:
        label, value = str(error.name).removeprefix("data."), json.dumps(error.value)[:40]
        raise InputError(
            f'In {name}, "{label}" is {value}, but it must be {error.definition["description"]}.'
        ) from None
    if saved["pillars"] and len(saved["pillars"]) != len(saved["expiries"]):
        raise InputError(f'In {name}, "pillars" must have an entry for each of the "expiries", or be null.')


@functools.cache
def _validator() -> Callable[[Any], Any]:
    schema = json.loads(resources.files(__package__).joinpath("fit.schema.json").read_text())
    return fastjsonschema.compile(schema, formats={"local-time": _is_local_time})


def _is_local_time(text: str) -> bool:
    try:
        return dt.datetime.fromisoformat(text).tzinfo is None
    except ValueError:
        return False
