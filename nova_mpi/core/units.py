"""Constants, and the units of files.

Inside the code, lengths are in boxes and times in 1/H0. Users see comoving Mpc/h, km/s and
Msun/h; Gadget files hold kpc/h and 1e10 Msun/h.
"""

import numpy as np

MPC_IN_CM = 3.085678e24
KPC_IN_CM = 3.085678e21
KM_IN_CM = 1e5
SOLAR_MASS_IN_G = 1.989e33
GADGET_MASS = 1e10  # Msun/h
HUBBLE = 100.0  # H0 in km/s per Mpc/h
GRAVITY = 4.30091727e-9  # G in (km/s)² Mpc / Msun
CRITICAL_DENSITY = 3 * HUBBLE**2 / (8 * np.pi * GRAVITY)  # today, in (Msun/h) / (Mpc/h)³
