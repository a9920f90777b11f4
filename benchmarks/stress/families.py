"""The families of problems. Those of one family and one precision share a compiled program."""

import math
from typing import NamedTuple

import numpy as np

from benchmarks.stress.penalties import PENALTIES

WIDE, TALL = (16, 32), (40, 16)
# Enough columns for working sets.
VERY_WIDE = (20, 600)


class Family(NamedTuple):
    """A loss, a penalty and the shape of A.

    Attributes:
        loss: "squares", "weighted squares", "logistic", "huber", or "smooth", which is least
            squares given as a function; or one of `LINKS`, which get weights and an offset.
        form: How A is given: "dense", "complex", "sparse" or "function".
        batch: How many problems are solved together under `vmap`; `None` for one alone.
        intercept: Whether the loss has one. It must then be "squares" or one of `LINKS`.
        is_prox: Whether the penalty is given only as a function, one of `PROXES`.
        is_first_order: Whether FISTA solves it, which promises only the objective.
        is_repeated: Whether A = [B, B].
        classes: How many a multinomial loss has.
    """

    loss: str
    penalty: str
    size: tuple[int, int]
    form: str = "dense"
    batch: int | None = None
    intercept: bool = False
    is_prox: bool = False
    is_first_order: bool = False
    is_repeated: bool = False
    classes: int = 3

    @property
    def name(self):
        batch = "alone" if self.batch is None else "vmap"
        loss = self.loss + " and intercept" * self.intercept
        penalty = "prox " * self.is_prox + self.penalty
        name = f"{loss}, {penalty}, {self.size[0]}x{self.size[1]}, {self.form}, {batch}"
        name += ", FISTA" * self.is_first_order + ", repeated" * self.is_repeated
        return name + f", {self.classes} classes" * (self.classes != 3)

    @property
    def shape(self):
        """That of x."""
        if self.loss == "multinomial":
            return self.size[1], self.classes
        return (4, self.size[1] // 4) if PENALTIES[self.penalty].is_matrix else self.size[1:]

    @property
    def entries(self):
        return math.prod(self.shape)

    @property
    def pattern(self):
        """The entries of A that may be nonzero."""
        return np.random.default_rng(0).random(self.size) < (0.4 if self.form == "sparse" else 1)

    def determined(self, x):
        """A flat x, less its part along the directions in which the family's minimisers differ."""
        if self.is_repeated:
            return np.tile(x.reshape(2, -1).mean(axis=0), 2)
        if self.classes % 2 == 0:
            # A row's ℓ1 norm is the same for any shift between its two middle entries.
            rows = x.reshape(self.shape)
            return (rows - rows.mean(axis=1, keepdims=True)).ravel()
        return x


FAMILIES = [
    *(Family("squares", penalty, WIDE) for penalty in PENALTIES if penalty != "separable"),
    Family("squares", "l1", TALL, batch=4),
    Family("squares", "l1", (1, 12)),
    Family("squares", "l1", (10, 1)),
    Family("squares", "l1", WIDE, "complex"),
    Family("squares", "l1", WIDE, "function", batch=4),
    Family("squares", "group", WIDE, "complex", batch=4),
    Family("squares", "nuclear", WIDE, "complex"),
    Family("squares", "tv", TALL, batch=4),
    Family("weighted squares", "nuclear", TALL, batch=4),
    Family("weighted squares", "linf", TALL, batch=4),
    Family("weighted squares", "zero", TALL),
    Family("weighted squares", "half-open box", TALL, batch=4),
    Family("squares", "l1", VERY_WIDE),
    Family("squares", "l1", VERY_WIDE, "sparse"),
    Family("squares", "group", VERY_WIDE),
    Family("squares", "sparse group", VERY_WIDE),
    Family("weighted squares", "weighted l1", VERY_WIDE, batch=4),
    Family("huber", "elastic net", VERY_WIDE),
    Family("logistic", "l1", VERY_WIDE),
    Family("logistic", "weighted l1", TALL, batch=4),
    Family("logistic", "group", WIDE),
    Family("logistic", "fused", TALL),
    Family("logistic", "l1 ball", TALL, batch=4),
    Family("huber", "l1", TALL, batch=4),
    Family("huber", "tv", WIDE),
    Family("huber", "simplex", TALL, batch=4),
    Family("smooth", "l1", WIDE),
    Family("smooth", "separable", TALL, batch=4),
    Family("squares", "l1", WIDE, intercept=True),
    Family("squares", "group", VERY_WIDE, "sparse", intercept=True),
    Family("binomial", "l1", TALL, batch=4, intercept=True),
    Family("poisson", "l1", TALL),
    Family("poisson", "l1", VERY_WIDE, intercept=True),
    Family("poisson", "group", TALL, batch=4, intercept=True),
    Family("tweedie", "elastic net", WIDE, "sparse", intercept=True),
    Family("tweedie", "tv", TALL),
    Family("multinomial", "l1", TALL, intercept=True),
    Family("multinomial", "nuclear", TALL),
    Family("pointwise", "l1", TALL, intercept=True),
    Family("squares", "l1", WIDE, is_prox=True),
    Family("squares", "group", TALL, batch=4, is_prox=True),
    Family("squares", "half-open box", TALL, is_prox=True),
    Family("smooth", "l1", TALL, is_prox=True),
    Family("squares", "l1", WIDE, is_first_order=True),
    Family("smooth", "l1", TALL, is_first_order=True),
    Family("squares", "l1", TALL, is_prox=True, is_first_order=True),
    Family("squares", "half-open box", TALL, is_first_order=True),
    Family("squares", "l1", (16, 64), is_repeated=True),
    Family("logistic", "l1", (60, 40), is_repeated=True),
    Family("squares", "slope", (20, 40), is_repeated=True),
    Family("multinomial", "l1", TALL, intercept=True, classes=4),
]
