"""What gaps, length and t shocks add to a warm default fit."""

from functools import partial

import numpy as np

import jaxvarma as jv

from . import common


def seconds(y, **options):
    return common.warm(partial(jv.fit, y, (1, 1), **options), 2)


def compare(label, dear, plain):
    common.row(label, 1e3 * dear, 1e3 * plain, dear / plain)


def sample(m, n):
    return common.data(1, common.model(1, m, 1, 1), n)


common.header("work", "ms", "the plain case, ms", "ratio")
for m, n in [(2, 200), (4, 500), (8, 500)]:
    y = sample(m, n)
    gapped = np.where(np.random.default_rng(0).random(y.shape) < 0.2, np.nan, y)
    compare(f"({m}, 1, 1, {n}), a fifth of the cells missing", seconds(gapped), seconds(y))
y = sample(2, 1_000_000)
compare("(2, 1, 1), a million rows over a thousand", seconds(y), seconds(y[:1000]))
for m, n in [(2, 200), (4, 1000)]:
    y = sample(m, n)
    compare(f"({m}, 1, 1, {n}), t shocks", seconds(y, shocks="t"), seconds(y))
