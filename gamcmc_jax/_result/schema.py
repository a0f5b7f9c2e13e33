"""The fields of a saved run. Writing, checking, reading and migrating all follow from this table.

A field's name is its section, and then an attribute of that section's object; `*` stands for each
region's number. A new field is one new row, with the first format version that has it as `since`,
and what older files get as `default`. A row from after `VERSION` is not written yet.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gamcmc_jax._base.layout import Layout, PyTree
from gamcmc_jax._result.archive import Archive

VERSION = 4
_MAX_COUNT = 2**31 - 1
_MAX_CAPACITY = 2**13  # regions; the graph holds a number for each pair


class Value(NamedTuple):
    """A field of the header."""

    is_valid: Callable[[Any], bool]
    since: int = 1
    default: Any = None


class Entry(NamedTuple):
    """An array. Axes of one name have one length, throughout the file."""

    kind: str  # NumPy's letter for a dtype
    axes: tuple[str | int, ...]
    least: int | None = None
    below: str | None = None  # for indices, the axis that they point into, which an earlier row has
    since: int = 1
    default: Any = 0  # for every element


def _count(least: int, most: int = _MAX_COUNT) -> Callable[[Any], bool]:
    return lambda value: type(value) is int and least <= value <= most


def _number(least: float = -math.inf, most: float = math.inf) -> Callable[[Any], bool]:
    return lambda value: type(value) in (int, float) and least <= float(value) <= most


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool)


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_texts(value: Any) -> bool:
    return isinstance(value, list) and all(map(_is_text, value))


def _is_dims(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_is_texts, value.values()))


def _is_groups(value: Any) -> bool:
    needed = {"sites", "observed"}
    optional = {"log_likelihood", "relabelled", "discrete", "constants", "coords"}
    return isinstance(value, dict) and (not value or set(value) - optional == needed)


def _is_counts(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_count(0, 2**62), value.values()))


_EACH_DRAW = ("chain", "draw")
FIELDS: dict[str, Value | Entry] = {
    "warnings": Value(_is_texts),
    "codes": Value(_is_texts, since=3),  # by default, recognised from the warnings
    "groups": Value(_is_groups),
    "dims": Value(_is_dims),
    "has_summed_out": Value(lambda value: value is None or _is_flag(value), since=3),
    # Before files said how to resume their model, all models were of one kind.
    "resume": Value(
        _is_text, since=3, default="gam.numpyro.resume(result, model, *model_args, ...)"
    ),
    "run/input_warnings": Value(_is_texts),
    "run/input_codes": Value(_is_texts, since=3),
    "run/steps_per_draw": Value(_count(1)),
    "run/planned_draws": Value(_count(1)),
    "run/target_ess": Value(_count(0), since=2, default=0),
    "run/max_draws": Value(_count(0), since=2, default=0),
    "run/within_mode": Value(lambda value: value is None or _count(0)(value), since=3),
    "run/evaluations": Value(_is_counts, since=2, default={}),
    "run/draws": Entry("f", (*_EACH_DRAW, "dimension")),
    "run/positions": Entry("f", ("chain", "dimension")),
    "run/logdensities": Entry("f", ("chain",)),
    "run/key_words": Entry("u", (2,)),
    "run/samples": Entry("f", ("sample", "dimension")),
    "run/leads": Entry("f", ("lead", "dimension"), since=2),
    "info/logdensity": Entry("f", _EACH_DRAW),
    "info/region": Entry("i", _EACH_DRAW, least=0, below="region"),
    "info/jumps_accepted": Entry("i", _EACH_DRAW, least=0),
    "info/source": Entry("i", _EACH_DRAW, least=-1, below="region"),
    "info/destination": Entry("i", _EACH_DRAW, least=-1, below="region"),
    "info/acceptance_rate": Entry("f", _EACH_DRAW),
    "info/is_divergent": Entry("b", _EACH_DRAW),
    "info/num_nonfinite": Entry("i", _EACH_DRAW, least=0),
    "info/energy": Entry("f", _EACH_DRAW, since=2, default=np.nan),
    "info/step_size": Entry("f", _EACH_DRAW, since=2, default=np.nan),
    "info/num_steps": Entry("i", _EACH_DRAW, least=0, since=2),
    "info/num_evaluations": Entry("i", _EACH_DRAW, least=0, since=2),
    "reference/log_ratios": Entry("f", ("ratio",)),
    "reference/probes": Entry("f", ("probe", "dimension")),
    "reference/heights": Entry("f", ("probe",)),
    "reference/gradients": Entry("f", ("probe", "dimension")),
    "tuning/capacity": Value(_count(1, _MAX_CAPACITY)),
    "tuning/thinning": Value(_count(1)),
    "tuning/group_size": Value(_count(0), since=2, default=0),
    "tuning/host_steps": Value(_count(0), since=3, default=0),
    "tuning/is_rising": Value(_is_flag),
    "tuning/num_ignored": Value(_count(0)),
    "tuning/summits": Entry("f", ("region", "dimension")),
    "tuning/mode_bounds": Entry("f", ("mode",)),
    "tuning/modes": Entry("i", ("region",), least=0, below="mode"),
    "tuning/ties": Entry("b", ("mode", "part"), since=2),
    "tuning/hits": Entry("i", ("mode",), least=0, since=2),
    "tuning/peaks": Entry("f", ("peak", "dimension"), since=2),
    "search/num_starts": Value(_count(0), since=2, default=0),
    "search/num_climbs": Value(_count(0), since=2, default=0),
    "search/is_complete": Value(_is_flag, since=2, default=True),
    "moves/max_leapfrog_steps": Value(_count(0)),
    "moves/num_jumps": Value(_count(0)),
    "moves/correlation": Value(_number(-1, 1)),
    "moves/bridge_steps": Value(_count(0)),
    "moves/bridge_step_size": Value(_number(0)),
    "moves/local_rate": Value(_number(0, 1), since=2, default=1.0),
    "moves/num_label_jumps": Value(_count(0), since=2, default=0),
    "regions/*/log_weight": Value(_number()),
    "regions/*/step_size": Value(_number(0)),
    "regions/*/mean": Entry("f", ("dimension",)),
    "regions/*/scales": Entry("f", ("dimension",)),
    "regions/*/basis": Entry("f", ("dimension", "rank of region *")),
    "regions/*/stretches": Entry("f", ("rank of region *",)),
}
# The arrays in the folder of each kind of layer of a fold.
LAYERS = {
    "periods": {"is_periodic": Entry("b", ("dimension",)), "centres": Entry("f", ("dimension",))},
    "blocks": {
        "owners": Entry("i", ("dimension",)),
        "centres": Entry("f", ("well", "dimension")),
        "scales": Entry("f", ("well", "dimension")),
        "log_weights": Entry("f", ("block", "well")),
    },
    "permutations": {
        "keys": Entry("i", ("component",), least=0),
        "slots": Entry("i", ("component",), least=0, below="component"),
    },
}
# Names in a file never change, so these are not those of their attributes.
_ATTRIBUTES = {
    "run/leads": "unexplained_points",
    "reference/heights": "logdensities",
    "tuning/summits": "best_points",
}
_MAY_BE_EMPTY = ("rank", "part", "peak", "lead")  # how the names of such axes begin

Sections = dict[str, dict[str, Any]]  # such as ["regions/0"]["mean"]; the header's own are under ""


def split_fields(sections: Sections, num_regions: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header's values, nested, and the arrays by the names of their entries."""
    header: dict[str, Any] = {"regions": [{} for _ in range(num_regions)]}
    arrays = {}
    for name, rule in _rows(num_regions):
        section, _, field = name.rpartition("/")
        if rule.since <= VERSION and isinstance(rule, Entry):
            arrays[name] = sections[section][_ATTRIBUTES.get(name, field)]
        elif rule.since <= VERSION:
            _part_of(header, section)[field] = sections[section][field]
    return header, arrays


def read_fields(archive: Archive, header: dict[str, Any], layout: Layout) -> Sections:
    """Return every field, checked, or else its default if the file is older than the field."""
    for shape, dtype in zip(layout.shapes, layout.dtypes, strict=True):
        archive.check_shape("position", shape)
        if dtype not in (np.float32, np.float64):
            raise ValueError(f"position holds {dtype} values")
    lengths = {"dimension": layout.size, "region": len(header["regions"])}
    sections: Sections = {}
    # Older fields come first, since they fix the lengths of the axes for any defaults.
    for name, rule in sorted(_rows(lengths["region"]), key=lambda row: row[1].since):
        section, _, field = name.rpartition("/")
        if rule.since > header["version"]:
            value = _default(rule, lengths, layout.dtype)
        elif isinstance(rule, Entry):
            value = _checked_array(name, archive.read_array(name), rule, lengths)
        elif not rule.is_valid(value := _part_of(header, section)[field]):
            raise ValueError(f"{name} in its header is out of range")
        sections.setdefault(section, {})[_ATTRIBUTES.get(name, field)] = value
    if not 1 <= lengths["region"] <= sections["tuning"]["capacity"]:
        raise ValueError("its header has no regions, or more than tuning/capacity")
    if len(np.unique(sections["tuning"]["modes"])) != lengths["mode"]:
        raise ValueError("tuning/modes leaves a mode with no region")
    return sections


def read_folder(
    archive: Archive, folder: str, rules: dict[str, Entry], lengths: dict[str, int]
) -> dict[str, Any]:
    """Return a folder's arrays, checked against each other and the known `lengths` of axes."""
    paths = {name: f"{folder}/{name}" for name in rules}
    return {
        name: _checked_array(path, archive.read_array(path), rules[name], lengths)
        for name, path in paths.items()
    }


def _part_of(header: dict[str, Any], section: str) -> dict[str, Any]:
    if section.startswith("regions/"):
        return header["regions"][int(section.removeprefix("regions/"))]
    return header.setdefault(section, {}) if section else header


def _default(rule: Value | Entry, lengths: dict[str, int], dtype: np.dtype) -> Any:
    if isinstance(rule, Value):
        return copy.copy(rule.default)
    shape = [lengths.get(axis, 0) if isinstance(axis, str) else axis for axis in rule.axes]
    dtypes: dict[str, Any] = {"f": dtype, "i": np.int32, "u": np.uint32, "b": bool}
    return np.full(shape, rule.default, dtypes[rule.kind])


def _checked_array(
    name: str, array: np.ndarray, rule: Entry, lengths: dict[str, int]
) -> np.ndarray:
    """Return the array if it keeps its rule, and add the lengths of new axes to `lengths`."""
    if array.dtype.kind != rule.kind:
        raise ValueError(f"{name} holds {array.dtype} values")
    if array.ndim != len(rule.axes):
        raise ValueError(f"{name} has {array.ndim} axes, not {len(rule.axes)}")
    for axis, length in zip(rule.axes, array.shape, strict=True):
        if isinstance(axis, str):
            axis = max(0 if axis.startswith(_MAY_BE_EMPTY) else 1, lengths.setdefault(axis, length))
        if length != axis:
            raise ValueError(f"{name} has the shape {array.shape}, which does not fit the run")
    is_low = rule.least is not None and np.any(array < rule.least)
    if is_low or (rule.below and np.any(array >= lengths[rule.below])):
        raise ValueError(f"{name} is out of range")
    return array


def checked_group(archive: Archive, group: str, likes: PyTree, leading: tuple[int, ...]) -> PyTree:
    """Return a model's arrays, as the header describes them, all with the `leading` axes."""
    leaves, structure = jax.tree.flatten(likes)
    arrays = []
    for k, like in enumerate(leaves):
        array = archive.read_array(f"{group}/{k}")
        if array.dtype == np.dtype((np.void, like.dtype.itemsize)):  # as bfloat16 is saved
            array = array.view(like.dtype)
        is_numeric = like.dtype == bool or jnp.issubdtype(like.dtype, jnp.number)
        is_label = group == "coords" and like.dtype.kind in "UMm"
        is_described = (array.shape, array.dtype) == (like.shape, like.dtype)
        if not (
            (is_numeric or is_label) and is_described and array.shape[: len(leading)] == leading
        ):
            raise ValueError(f"{group}/{k} does not fit the header or the draws")
        arrays.append(array)
    if group == "sites" and not any(array.size for array in arrays):
        raise ValueError("its model has no sites")
    return jax.tree.unflatten(structure, arrays)


def _rows(num_regions: int) -> Iterator[tuple[str, Value | Entry]]:
    """Yield each field's name and rule, with a region's number in place of any `*`."""
    for name, rule in FIELDS.items():
        for region in map(str, range(min(num_regions, _MAX_CAPACITY) if "*" in name else 1)):
            if isinstance(rule, Entry):
                axes = [x.replace("*", region) if isinstance(x, str) else x for x in rule.axes]
                yield name.replace("*", region), rule._replace(axes=tuple(axes))
            else:
                yield name.replace("*", region), rule
