"""How summaries, plots and reports speak of a study, which depends on what its pools show."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PredictiveWording:
    """For the comparison of the pools with replicated ones.

    `plot` names how it is drawn. `fits` and `misfits` may name the {family}, and `misfits` the
    {statistics} that are off and the level {p}. A statistic's label is its name less `prefix`.
    """

    plot: str
    plot_caption: str
    table_caption: str
    headings: tuple[str, str, str]
    prefix: str = ""
    fits: str
    misfits: str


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
    per : int or None
        If the mean is a proportion, the number of individuals that a report states it per.
    """

    members: str
    title: str
    quantity: str
    mean: str
    regressed: str
    table_subject: str
    table_heading: str
    per: int | None = None
    predictive: PredictiveWording


MEASURED = Wording(
    members="people",
    title="{response} from pooled measurements",
    quantity="{response}",
    mean="Mean {response}",
    regressed="individual {response}",
    table_subject="{response}",
    table_heading="Mean",
    predictive=PredictiveWording(
        plot="ranks",
        plot_caption="The measured pools in order, and the band in which the model expects them.",
        table_caption="Statistics of the pools' values",
        headings=("Statistic", "Measured", "Simulated"),
        fits="Pools simulated from the fit, with the {family} family, resemble the measured ones "
        "in each statistic below. Pools say little about the tails of individuals, so this does "
        "not prove the family right.",
        misfits="Pools simulated from the fit, with the {family} family, seldom match the measured "
        "pools' {statistics} (p < {p}). Percentiles depend on the family far more than means do, "
        "so read them with care.",
    ),
)
TESTED = Wording(
    members="individuals",
    title="Prevalence from pooled tests",
    quantity="prevalence",
    mean="Prevalence",
    regressed="the prevalence",
    table_subject="The prevalence",
    table_heading="Prevalence per 1,000",
    per=1000,
    predictive=PredictiveWording(
        plot="sizes",
        plot_caption="The positive pools of each size, and the range in which the model expects "
        "them.",
        table_caption="Positive pools by size",
        headings=("Pool size", "Positive pools", "Expected"),
        prefix="positive pools of ",
        fits="Pools of each size are positive about as often as the fit expects. A loss of "
        "sensitivity that is the same at every size would not show here.",
        misfits="Pools of {statistics} are positive more or less often than the fit expects "
        "(p < {p}). Dilution, infection that clusters in pools, or a missing term can do this, and "
        "each biases the prevalence.",
    ),
)
