"""The expansion and linear growth, from their differential equations."""

import numpy as np
from scipy.integrate import solve_ivp


def friedmann(cosmology, a):
    matter, vacuum = cosmology.omega_matter, cosmology.omega_lambda
    return np.sqrt(matter / a**3 + (1 - matter - vacuum) / a**2 + vacuum)


def growing_mode(cosmology, a):
    """D and dln D/dln a, from the linearised equations of motion in ln a."""

    def slopes(log_a, state):
        a = np.exp(log_a)
        hubble = friedmann(cosmology, a)
        return state[1] / (a * a * hubble), 1.5 * cosmology.omega_matter * state[0] / (a * hubble)

    early = 1e-8
    first = early, early**3 * friedmann(cosmology, early)
    solution = solve_ivp(slopes, np.log([early, a]), first, "DOP853", rtol=1e-9, atol=0)
    growth, momentum = solution.y[:, -1]
    return growth, momentum / (a * a * friedmann(cosmology, a) * growth)
