"""Telling our options from the model's keyword arguments."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from gamcmc_jax.numpyro._target import check_model

_Parameter = inspect.Parameter
# NumPyro's names for our options.
_SYNONYMS = {"num_samples": "num_draws", "chain_method": "devices", "init_params": "approx_samples"}


def split_keywords(
    model: Callable[..., Any],
    model_args: tuple[Any, ...],
    model_kwargs: Mapping[str, Any] | None,
    keywords: Mapping[str, Any],
    option_names: Collection[str],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Our options, and all of the model's keyword arguments."""
    check_model(model)
    if not isinstance(model_kwargs, Mapping | None):
        raise TypeError(
            f"model_kwargs must be a dict, but is of type {type(model_kwargs).__name__}."
        )
    options, theirs = {}, dict(model_kwargs or {})
    unfilled, takes_any = _open_parameters(model, len(model_args))
    for name, value in keywords.items():
        if name in option_names:
            if name in unfilled and name not in theirs:
                raise TypeError(
                    f"{name} is both an option of the sampler and an argument of the model. Give "
                    f"the model its own by model_kwargs={{{name!r}: ...}}; a plain {name}= then "
                    "goes to the sampler."
                )
            options[name] = value
        elif name in theirs:
            raise TypeError(f"{name} was given both as a keyword and in model_kwargs. Drop one.")
        elif name in unfilled or takes_any:
            theirs[name] = value
        else:
            raise TypeError(_unknown(name, unfilled, option_names))
    return options, theirs


def _open_parameters(model: Callable[..., Any], num_args: int) -> tuple[list[str], bool]:
    """The names that the model can still take by keyword, and whether it takes any other."""
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return [], True
    names = [
        parameter.name
        for index, parameter in enumerate(parameters)
        if parameter.kind is _Parameter.KEYWORD_ONLY
        or (parameter.kind is _Parameter.POSITIONAL_OR_KEYWORD and index >= num_args)
    ]
    return names, any(parameter.kind is _Parameter.VAR_KEYWORD for parameter in parameters)


def _unknown(name: str, unfilled: list[str], option_names: Collection[str]) -> str:
    guesses = difflib.get_close_matches(_SYNONYMS.get(name, name), [*option_names, *unfilled], 1)
    return (
        f"{name} is neither an option of the sampler nor an argument that the model still needs. "
        + "".join(f"Did you mean {guess}? " for guess in guesses)
        + f"The options are {sorted(option_names)}, and the model takes {unfilled}."
    )
