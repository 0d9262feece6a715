"""A similarity between two simulated epochs of a dam's network, after Popović (2016, §5.2).

With equal weights, errors in both epochs give the parameters of least squares and half its
residuals. Run it from the project's root: python -m examples.dam
"""

import numpy as np

import cofactor as cf
from bench_data.surveys import dam

first, second, sigma_first, sigma_second = dam()
fits = {
    name: cf.fit_transform(first, second, sigma_source=one, sigma_target=other, check=range(14, 25))
    for name, one, other in (
        ("LS", 0, 1),
        ("TLS", 1, 1),
        ("WLS", 0, sigma_second),
        ("WTLS", sigma_first, sigma_second),
    )
}

print("       shift (mm)    scale (ppm)   mean residual, mean check difference (mm)")
for name, fit in fits.items():
    residual, check = (
        1e3 * np.hypot(*v.T).mean() for v in (fit.residuals_target, fit.check.differences)
    )
    tx, ty = 1e3 * fit.translation
    print(f"{name:5}{tx:7.2f}{ty:7.2f}{1e6 * (fit.scale - 1):12.3f}{residual:12.2f}{check:12.2f}")
print(f"\n{fits['WTLS'].summary()}")
