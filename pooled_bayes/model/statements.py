"""The sentences that a model's parts give to a methods paragraph, and the works that they cite."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Reference:
    """A published work. `cited` is how a sentence names it, such as "Wang et al. 2020"."""

    cited: str
    entry: str
    doi: str | None = None


@dataclass(frozen=True)
class Statement:
    """One sentence in the past tense, without its full stop, and what it cites.

    A paragraph keeps only the first of equal statements, so terms of one kind may share one.
    """

    text: str
    references: tuple[Reference, ...] = ()

    def __str__(self) -> str:
        cited = "; ".join(reference.cited for reference in self.references)
        return f"{self.text} ({cited})." if cited else f"{self.text}."


def in_words(items: Sequence[str]) -> str:
    """Write "a", "a and b" or "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


WANG = Reference(
    "Wang et al. 2020",
    "Wang D, Mou X, Li X, Huang X (2020). Local polynomial regression for pooled response data. "
    "Journal of Nonparametric Statistics.",
    "10.1080/10485252.2020.1834104",
)
PRENTICE = Reference(
    "Prentice 1974",
    "Prentice RL (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61, "
    "539–544.",
    "10.1093/biomet/61.3.539",
)
FAY = Reference(
    "Fay and Herriot 1979",
    "Fay RE, Herriot RA (1979). Estimates of income for small places: an application of "
    "James-Stein procedures to census data. Journal of the American Statistical Association 74, "
    "269–277.",
    "10.1080/01621459.1979.10482505",
)
SAVITSKY = Reference(
    "Savitsky and Toth 2016",
    "Savitsky TD, Toth D (2016). Bayesian estimation under informative sampling. Electronic "
    "Journal of Statistics 10, 1677–1708.",
    "10.1214/16-EJS1153",
)
RAO = Reference(
    "Rao and Wu 1988",
    "Rao JNK, Wu CFJ (1988). Resampling inference with complex survey data. Journal of the "
    "American Statistical Association 83, 231–241.",
    "10.1080/01621459.1988.10478591",
)
WEINBERG = Reference(
    "Weinberg and Umbach 1999",
    "Weinberg CR, Umbach DM (1999). Using pooled exposure assessment to improve efficiency in "
    "case-control studies. Biometrics 55, 718–726.",
)
RUE = Reference(
    "Rue et al. 2009",
    "Rue H, Martino S, Chopin N (2009). Approximate Bayesian inference for latent Gaussian models "
    "by using integrated nested Laplace approximations. Journal of the Royal Statistical Society, "
    "Series B 71, 319–392.",
    "10.1111/j.1467-9868.2008.00700.x",
)
HOFFMAN = Reference(
    "Hoffman and Gelman 2014",
    "Hoffman MD, Gelman A (2014). The No-U-Turn sampler: adaptively setting path lengths in "
    "Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593–1623.",
)
PYMC = Reference(
    "Abril-Pla et al. 2023",
    "Abril-Pla O, Andreani V, Carroll C, et al. (2023). PyMC: a modern, and comprehensive "
    "probabilistic programming framework in Python. PeerJ Computer Science 9, e1516.",
    "10.7717/peerj-cs.1516",
)
