"""Simulated protocols in which a specimen is in several tests."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit


class Laboratory:
    """Runs tests, and keeps a row for each specimen in each."""

    def __init__(self, status, rng, accuracy):
        self.status, self.rng, self.accuracy, self.rows = status, rng, accuracy, []

    def test(self, members):
        kind = "single" if len(members) == 1 else "pool"
        se, sp = self.accuracy[kind]
        result = self.rng.random() < (se if self.status[members].any() else 1 - sp)
        number = self.rows[-1][1] + 1 if self.rows else 0
        self.rows += [(specimen, number, kind, int(result)) for specimen in members]
        return result

    def stages(self, members, sizes):
        if self.test(members) and sizes:
            for part in np.split(members, range(sizes[0], len(members), sizes[0])):
                self.stages(part, sizes[1:])

    def repeats(self, members):
        if self.test(members) and self.test(members):
            for specimen in members:
                self.test([specimen])

    def array(self, members, n_rows, master=False, retests=True):
        if master and not self.test(members):
            return
        plate = members.reshape(n_rows, -1)
        rows, columns = (np.array([self.test(line) for line in side]) for side in (plate, plate.T))
        suspects = np.outer(rows | ~rows.any(), columns | ~columns.any())
        for specimen in plate[suspects] if retests and (rows.any() or columns.any()) else ():
            self.test([specimen])


PROTOCOLS = {
    "two stages": (5, lambda lab, members: lab.stages(members, [1])),
    "three stages": (20, lambda lab, members: lab.stages(members, [5, 1])),
    "halving": (8, lambda lab, members: lab.stages(members, [4, 2, 1])),
    "repeats": (4, Laboratory.repeats),
    "3 by 3": (9, lambda lab, members: lab.array(members, 3)),
    "2 by 4 with a master": (8, lambda lab, members: lab.array(members, 2, master=True)),
    "3 by 3 without retests": (9, lambda lab, members: lab.array(members, 3, retests=False)),
    "5 by 5": (25, lambda lab, members: lab.array(members, 5)),
    "8 by 12": (96, lambda lab, members: lab.array(members, 8)),
}


def study(protocol, n_blocks, seed=0, prevalence=0.05, slope=0.0, pool=(0.95, 0.98), single=None):
    """The log odds rise by `slope` for each decade of age, and are those of `prevalence` at 50."""
    rng, (size, run) = np.random.default_rng(seed), PROTOCOLS[protocol]
    age = rng.integers(20, 81, size * n_blocks)
    status = rng.random(age.size) < expit(logit(prevalence) + slope * (age - 50) / 10)
    lab = Laboratory(status, rng, {"pool": pool, "single": single or pool})
    for members in np.arange(age.size).reshape(n_blocks, size):
        run(lab, members)
    table = pd.DataFrame(lab.rows, columns=["id", "test", "kind", "result"])
    return table.assign(age=age[table["id"]], status=status[table["id"]])
