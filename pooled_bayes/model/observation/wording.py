"""How summaries, plots and reports speak of a study, which depends on what its pools show."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PredictiveWording:
    """For the comparison of the pools with replicated ones.

    `plot` names how it is drawn. A statistic's label is its name less `prefix`.
    """

    plot: str
    plot_caption: str
    table_caption: str
    headings: tuple[str, str, str]
    prefix: str = ""
    cannot_show: str


@dataclass(frozen=True, kw_only=True)
class Wording:
    """A text may name the {response}.

    Attributes
    ----------
    members : str
        Those in the pools.
    quantity, mean : str
        What the curve shows: on an axis, and at the start of a caption.
    regressed, table_subject : str
        The same in a methods paragraph, and in the caption of a table.
    statistic : str
        The same in one word.
    per : int or None
        If the mean is a proportion, the number of individuals that a report states it per.
    """

    members: str
    title: str
    quantity: str
    mean: str
    regressed: str
    table_subject: str
    statistic: str
    per: int | None = None
    predictive: PredictiveWording


MEASURED = Wording(
    members="people",
    title="{response} from pooled measurements",
    quantity="{response}",
    mean="Mean {response}",
    regressed="individual {response}",
    table_subject="{response}",
    statistic="mean",
    predictive=PredictiveWording(
        plot="ranks",
        plot_caption="The measured pools in order, and the band in which the model expects them.",
        table_caption="Statistics of the pools' values",
        headings=("Statistic", "Measured", "Simulated"),
        cannot_show="Pools say little about the tails of individuals, so no check of them can "
        "prove the family right. Percentiles depend on it far more than means do.",
    ),
)
TESTED = Wording(
    members="individuals",
    title="Prevalence from pooled tests",
    quantity="prevalence",
    mean="Prevalence",
    regressed="the prevalence",
    table_subject="The prevalence",
    statistic="prevalence",
    per=1000,
    predictive=PredictiveWording(
        plot="sizes",
        plot_caption="The positive pools of each size, and the range in which the model expects "
        "them.",
        table_caption="Positive pools by size",
        headings=("Pool size", "Positive pools", "Expected"),
        prefix="positive pools of ",
        cannot_show="A loss of sensitivity that is the same at every size would not show here.",
    ),
)
