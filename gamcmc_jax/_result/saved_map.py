"""A map in the saved file, with the draws in its coordinates."""

import dataclasses
from typing import Any

import numpy as np

from gamcmc_jax._base.layout import Layout
from gamcmc_jax._maps.compression import Compression
from gamcmc_jax._maps.drivers import Drivers
from gamcmc_jax._maps.map import Coordinates
from gamcmc_jax._maps.sites import Likelihood
from gamcmc_jax._result.archive import Archive
from gamcmc_jax._result.run import Original, Run
from gamcmc_jax._result.schema import Entry, read_folder

_WHITENED = {
    "draws": Entry("f", ("chain", "draw", "dimension")),
    "log_volumes": Entry("f", ("chain", "draw")),
}
_LIKELIHOOD = {"precision": Entry("f", ("row", "k", "k")), "pull": Entry("f", ("row", "k"))}
_DRIVERS = {
    "axes": Entry("i", ("driver",), least=0, below="dimension"),
    "origin": Entry("f", ("driver",)),
    "is_child": Entry("b", ("dimension",)),
    "log_precisions": Entry("f", (2, "feature", "dimension")),
    "centres": Entry("f", (3, "feature", "dimension")),
}
_COMPRESSION = {
    "is_compressed": Entry("b", ("dimension",)),
    "centres": Entry("f", ("dimension",)),
    "scales": Entry("f", ("dimension",)),
}
_BASIS = {"basis": Entry("f", ("n", "n"))}


def describe_map(run: Run) -> tuple[dict[str, Any] | None, dict[str, dict[str, np.ndarray]]]:
    """Return its part of the header, and its folders of arrays."""
    if run.sampler.coordinates is None or run.original is None:
        return None, {}
    likelihoods, drivers, compression = run.sampler.coordinates
    folders = {"map": {"draws": run.draws, "log_volumes": run.original.log_volumes}}
    folders |= {f"map/sites/{k}": own._asdict() for k, own in enumerate(likelihoods.values())}
    if drivers is not None:
        folders["map/drivers"] = {name: getattr(drivers, name) for name in _DRIVERS}
        folders |= {f"map/bases/{k}": {"basis": own} for k, own in enumerate(drivers.bases)}
    if compression is not None:
        folders["map/compression"] = {name: getattr(compression, name) for name in _COMPRESSION}
    described = {"sites": list(likelihoods), "bases": drivers and drivers.starts}
    return described | {"has_compression": compression is not None}, folders


def with_saved_map(run: Run, archive: Archive, described: dict[str, Any] | None) -> Run:
    """Return a run that was read with the user's draws, with its map and the chains' own."""
    if described is None:
        return run
    lengths = dict(zip(("chain", "draw", "dimension"), run.draws.shape, strict=True))
    whitened = read_folder(archive, "map", _WHITENED, lengths)
    coordinates = _read_coordinates(archive, described, run.layout)
    return dataclasses.replace(
        run,
        sampler=run.sampler._replace(coordinates=coordinates),
        draws=whitened["draws"],
        original=Original(run.draws, whitened["log_volumes"]),
    )


def _read_coordinates(archive: Archive, described: dict[str, Any], layout: Layout) -> Coordinates:
    leaves, likelihoods = layout.coordinate_leaves(), {}
    for k, name in enumerate(described["sites"]):
        likelihoods[name] = Likelihood(**read_folder(archive, f"map/sites/{k}", _LIKELIHOOD, {}))
        if likelihoods[name].pull.size != np.sum(leaves == name):
            raise ValueError(f"map/sites/{k} does not fit the run")
    starts, has_compression = described["bases"], described.get("has_compression")  # since 4
    return Coordinates(
        likelihoods,
        None if starts is None else _read_drivers(archive, starts, layout),
        _read_compression(archive, layout) if has_compression else None,
    )


def _read_compression(archive: Archive, layout: Layout) -> Compression:
    fields = read_folder(archive, "map/compression", _COMPRESSION, {"dimension": layout.size})
    if not np.all(fields["scales"] > 0):
        raise ValueError("map/compression/scales must be positive")
    return Compression(**fields)


def _read_drivers(archive: Archive, starts: list[int], layout: Layout) -> Drivers:
    lengths = {"dimension": layout.size}
    fields = read_folder(archive, "map/drivers", _DRIVERS, lengths)
    bases = [
        read_folder(archive, f"map/bases/{k}", _BASIS, {})["basis"] for k in range(len(starts))
    ]
    edges = [at + step for at, own in zip(starts, bases, strict=True) for step in (0, len(own))]
    is_ordered = (
        all(type(at) is int for at in starts) and min(np.diff([0, *edges, layout.size])) >= 0
    )
    is_triangular = not fields["is_child"][fields["axes"]].any()
    if not (is_ordered and is_triangular and lengths["feature"] == 1 + lengths["driver"]):
        raise ValueError("map/drivers does not fit the run")
    return Drivers(**fields).with_bases(bases, starts)
