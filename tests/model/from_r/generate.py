"""Write people.csv and formulas.txt, and have R write matrices.json: python generate.py"""

import random
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
rng = random.Random(1)


def arithmetic(depth):
    """Text with few brackets, so that the precedence of the operators matters."""
    if depth == 0:
        return rng.choice(["x", "z", "w", "x", "z", "2", "0.5", "3"])
    one, other = arithmetic(depth - 1), arithmetic(rng.randrange(depth))
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "-{}", "{} ** 2", "-{}**2", "2**-{}"]
    forms += ["({} + {})", "({} - {})", "exp(-{})", "abs({})", "{}^2", "x**0.5**{}", "{} - -{}"]
    return rng.choice(forms).format(one, other)


def variable():
    kind = rng.random()
    if kind < 0.55:
        return rng.choice(["x", "z", "w", "a", "b", "g", "male"])
    if kind < 0.7:
        made = ["C(year)", "cut(x, 1.5)", "log(x)", "cut(z, 1.2, 1.7)", "scale(w)", "I(g == 'p')"]
        return rng.choice(made)
    if kind < 0.8:
        comparison = rng.choice(["<", "<=", ">", ">="])
        return f"I({rng.choice(['x', 'z', '-w + 3', 'x * z / 1.5'])} {comparison} 1.5)"
    return f"I({rng.choice('xzw')} {rng.choice('+-*/')} {arithmetic(rng.randint(1, 3))})"


def terms(depth):
    if depth == 0:
        return variable()
    one, other = terms(depth - 1), terms(rng.randrange(depth))
    forms = ["{} + {}", "{} + {}", "{}*{}", "{}:{}", "{}/{}", "({}):({})", "({})*({})", "({})/({})"]
    forms += ["({} + {})**2", "{0} + {1} + x - {0}", "({0})*({1}) - ({1}):({0})", "{}:({})"]
    return rng.choice(forms).format(one, other)


def people(n=400):
    random = np.random.default_rng(1)
    table = pd.DataFrame({name: random.uniform(1, 2, n).round(2) for name in "xzw"})
    choices = {"a": "uv", "b": "klm", "g": "pqr", "male": [False, True], "year": [2005, 2011]}
    table = table.assign(**{name: random.choice(list(each), n) for name, each in choices.items()})
    return table.assign(y=random.normal(size=n).round(3))


if __name__ == "__main__":
    people().to_csv(HERE / "people.csv", index=False)
    formulas = dict.fromkeys(f"y ~ {terms(rng.choice([1, 1, 2, 2, 3]))}" for _ in range(700))
    (HERE / "formulas.txt").write_text("\n".join(formulas) + "\n")
    subprocess.run(["Rscript", "matrices.R"], cwd=HERE, check=True)
    (HERE / "formulas.txt").unlink()
