"""The rotation probe: which way has the target turned? Here is what its two kinds share.

A target is measured *along* the Bloch vector that H0 predicts, and *across* it. The means are::

    I = c cos φ,        Q = c sin φ

A drift sets the *turn* φ. Relaxation, dephasing and readout errors set only the *contrast* c. So a
test of the direction of (I, Q) needs no baseline, and Q is linear in a small drift, which gives its
sign and size.

``diagonal`` serves an H0 and drifts of Z and ZZ terms, with static circuits, and its error rates
hold for any contrast. ``general`` serves any H0, and removes noise at first order.
"""
