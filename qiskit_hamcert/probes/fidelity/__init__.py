"""The paper's probe: is the target still in the state that H0 predicts?

Each target is measured along its predicted Bloch vector. If the true vector has the length c and
has turned by φ, the opposite outcome, a *rejection*, comes at the rate::

    (1 - c cos φ) / 2 = f + (1 - 2f) sin²(φ/2),        f = (1 - c) / 2

Without noise the *floor* f is zero, and ``fresh`` tests the rate as the paper does. With noise, one
rate cannot tell a turn from a shorter vector. So a *baseline* records f while the device is good,
and ``replay`` tests for a rise above it.
"""
