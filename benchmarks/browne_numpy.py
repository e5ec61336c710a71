"""Browne's study in plain NumPy, vectorised over the runs: the baseline for `study.py`.

Each filter is written out for this one model, and yields its mean and variance at each step.
"""

import numpy as np

DT, STEPS, SWITCHES, RHO, SIGMA, RATE = 0.001, 300, (50, 150, 250), 0.1, 0.01, 10.0
Q, R = RHO**2 * DT, SIGMA**2 / DT
FLIP = (1 - np.exp(-2 * RATE * DT)) / 2


def imm(runs, simplified=False):
    p = np.full(runs, 0.5)
    up, down, var_up, var_down = np.zeros((4, runs))
    z = yield
    while True:
        ahead = FLIP + (1 - 2 * FLIP) * p
        stayed, came = (1 - FLIP) * p / ahead, FLIP * p / (1 - ahead)
        gap, excess = up - down, var_up - var_down
        if simplified:
            up, down = np.where(stayed >= 0.5, up, down), np.where(came >= 0.5, up, down)
            var_up = var_down = var_down + p * excess
        else:
            up, down = down + stayed * gap, down + came * gap
            var_up = var_down + stayed * (excess + (1 - stayed) * gap**2)
            var_down = var_down + came * (excess + (1 - came) * gap**2)
        up, down, var_up, var_down = up + DT, down - DT, var_up + Q, var_down + Q
        s_up, s_down, e_up, e_down = var_up + R, var_down + R, z - up, z - down
        odds = np.sqrt(s_up / s_down) * np.exp((e_up**2 / s_up - e_down**2 / s_down) / 2)
        p = ahead / (ahead + (1 - ahead) * odds)
        k_up, k_down = var_up / s_up, var_down / s_down
        up, down, var_up, var_down = up + k_up * e_up, down + k_down * e_down, k_up * R, k_down * R
        z = yield _merged(p, up, down, var_up, var_down)


def moments(runs):
    p = np.full(runs, 0.5)
    up, down, var_up, var_down = np.zeros((4, runs))
    gain = DT / SIGMA**2
    z = yield
    while True:
        gap, excess = up - down, var_up - var_down
        into_up, into_down = RATE * DT * (1 - p) / p, RATE * DT * p / (1 - p)
        p = p + RATE * DT * (1 - 2 * p) + gain * p * (1 - p) * gap * (z - down - p * gap)
        up = up + DT - into_up * gap + gain * var_up * (z - up)
        down = down - DT + into_down * gap + gain * var_down * (z - down)
        var_up = var_up + Q + into_up * (gap**2 - excess) - gain * var_up**2
        var_down = var_down + Q + into_down * (gap**2 + excess) - gain * var_down**2
        z = yield _merged(p, up, down, var_up, var_down)


def kalman(runs):
    """Its covariance does not depend on the data, so all runs share one."""
    x, speed = np.zeros((2, runs))
    carry, cov = np.array([[1, DT], [0, 1 - 2 * RATE * DT]]), np.diag([0.0, 1.0])
    z = yield
    while True:
        cov = carry @ cov @ carry.T + np.diag([Q, 4 * RATE * DT])
        gain = cov[0] / (cov[0, 0] + R)
        cov = cov - np.outer(gain, cov[0])
        x, speed = x + DT * speed, carry[1, 1] * speed
        innovation = z - x
        x, speed = x + gain[0] * innovation, speed + gain[1] * innovation
        z = yield x, cov[0, 0]


def study(runs, seed=0):
    """Per filter: the mean and spread of its error, squared error and NEES; and lost tracks."""
    rng, x, speed = np.random.default_rng(seed), np.zeros(runs), 1.0
    filters = {"A1": imm(runs), "A1s": imm(runs, True), "A2": moments(runs), "A3": kalman(runs)}
    curves = {name: np.empty((STEPS, 3, 2)) for name in filters}
    streak = {name: np.zeros(runs, np.int16) for name in filters}
    lost = {name: np.zeros(runs, bool) for name in filters}
    for each in filters.values():
        next(each)
    for step in range(STEPS):
        speed = -speed if step in SWITCHES else speed
        x = x + speed * DT + np.sqrt(Q) * rng.standard_normal(runs)
        z = x + np.sqrt(R) * rng.standard_normal(runs)
        for name, each in filters.items():
            mean, variance = each.send(z)
            error = mean - x
            squared = error**2
            nees = squared / variance
            curves[name][step] = [(v.mean(), v.std()) for v in (error, squared, nees)]
            streak[name] = (streak[name] + 1) * (nees > 3.2905**2)
            lost[name] |= streak[name] >= 5
    return {name: (curves[name], lost[name].sum()) for name in filters}


def _merged(p, up, down, var_up, var_down):
    gap = up - down
    return down + p * gap, var_down + p * (var_up - var_down + (1 - p) * gap**2)
