"""One small posterior for the tests of a result, so that they share a compiled program."""

import jax.numpy as jnp
import numpy as np

NAME = "<b>$x$\n"
SAMPLES = {NAME: np.array([-6, 6]), "w": np.zeros((2, 1, 2))}
LOG_EVIDENCE = np.log(4 * (2 * np.pi) ** 1.5 * 4)


def logdensity(position):
    x = position[NAME]
    wells = jnp.logaddexp(np.log(3) - (x + 6) ** 2 / 2, -((x - 6) ** 2) / 2)
    return wells - jnp.sum((position["w"] - 1) ** 2) / 8
