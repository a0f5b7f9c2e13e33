import pathlib

import jax
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest

FOLDER = pathlib.Path(__file__).parent.parent / "notebooks"
# These replace the values in each notebook's cell tagged "parameters".
REDUCED = {
    "1_tour": {"num_steps": 1000},
    "2_two_gaussians": {"num_steps": 500},
    "3_banana": {"num_warmup": 100, "num_steps": 400},
    "4_graph_choices": {"num_samples": 20, "num_steps": 500},
    # The real series has 110 counts, so all three fits share their compiled programs.
    "5_latent_process": {
        "num_counts": 110,
        "num_samples": 100,
        "num_steps": 200,
        "sizes": [110],
        "strides": [1],
    },
}


@pytest.fixture
def pictures(monkeypatch):
    """The figures that are shown."""
    shown, had_float64 = [], jax.config.jax_enable_x64
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    yield shown
    plt.close("all")
    jax.config.update("jax_enable_x64", had_float64)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws_its_pictures(path, pictures, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    notebook, names = nbformat.read(path, as_version=4), {"__name__": "__main__"}
    nbformat.validate(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            assert not cell.outputs, "Store notebooks without their outputs."
            exec(compile(cell.source, f"{path.name}, {cell.id}", "exec"), names)
        if "parameters" in cell.metadata.get("tags", []):
            assert REDUCED[path.stem].keys() <= names.keys()
            names.update(REDUCED[path.stem])

    lines = [line for figure in pictures for axis in figure.axes for line in axis.lines]
    assert lines
    assert all(np.isfinite(line.get_xydata()).all() for line in lines)
    for figure in pictures:
        figure.canvas.draw()
