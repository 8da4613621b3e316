"""The sources that a report cites, and the sentences that cite them.

A statistic or a variance has its own source in its own file.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self


class Reference(NamedTuple):
    citation: str
    entry: str
    """In a list of references."""

    def __str__(self) -> str:
        return self.citation


class Citing(str):
    """A sentence that carries its sources, from which a report's references are listed."""

    sources: tuple[Reference, ...]

    def __new__(cls, text: str, *sources: Reference) -> Self:
        sentence = super().__new__(cls, text)
        sentence.sources = sources
        return sentence


def citing(template: str, *sources: Reference) -> Citing:
    """The sentence with the sources' citations in place of its last {}."""
    start, _, end = template.rpartition("{}")
    return Citing(f"{start}{'; '.join(map(str, sources))}{end}", *sources)


def sources_of(texts: Iterable[object]) -> list[Reference]:
    return sorted({source for text in texts if isinstance(text, Citing) for source in text.sources})


def together(sentences: Sequence[str]) -> Citing:
    return Citing(" ".join(sentences), *sources_of(sentences))


AALEN_JOHANSEN = Reference(
    "Aalen and Johansen, 1978",
    "Aalen OO, Johansen S. An empirical transition matrix for non-homogeneous Markov chains based "
    "on censored observations. Scand J Stat 1978;5:141–150.",
)
BROOKMEYER_CROWLEY = Reference(
    "Brookmeyer and Crowley, 1982",
    "Brookmeyer R, Crowley J. A confidence interval for the median survival time. Biometrics "
    "1982;38:29–41.",
)
COX = Reference(
    "Cox, 1972", "Cox DR. Regression models and life-tables. J R Stat Soc B 1972;34:187–220."
)
DUNNETT_TAMHANE = Reference(
    "Dunnett and Tamhane, 1991",
    "Dunnett CW, Tamhane AC. Step-down multiple tests for comparing treatments with a control in "
    "unbalanced one-way layouts. Stat Med 1991;10:939–947.",
)
GRAMBSCH_THERNEAU = Reference(
    "Grambsch and Therneau, 1994",
    "Grambsch PM, Therneau TM. Proportional hazards tests and diagnostics based on weighted "
    "residuals. Biometrika 1994;81:515–526.",
)
HOLM = Reference(
    "Holm, 1979",
    "Holm S. A simple sequentially rejective multiple test procedure. Scand J Stat 1979;6:65–70.",
)
JACKSON = Reference(
    "Jackson and others, 2014",
    "Jackson D, White IR, Seaman S, Evans H, Baisley K, Carpenter J. Relaxing the independent "
    "censoring assumption in the Cox proportional hazards model using multiple imputation. Stat "
    "Med 2014;33:4681–4694.",
)
JENNISON_TURNBULL = Reference(
    "Jennison and Turnbull, 2000",
    "Jennison C, Turnbull BW. Group Sequential Methods with Applications to Clinical Trials. Boca "
    "Raton: Chapman & Hall/CRC; 2000.",
)
KAPLAN_MEIER = Reference(
    "Kaplan and Meier, 1958",
    "Kaplan EL, Meier P. Nonparametric estimation from incomplete observations. J Am Stat Assoc "
    "1958;53:457–481.",
)
LAN_DEMETS = Reference(
    "Lan and DeMets, 1983",
    "Lan KKG, DeMets DL. Discrete sequential boundaries for clinical trials. Biometrika "
    "1983;70:659–663.",
)
LU_TSIATIS = Reference(
    "Lu and Tsiatis, 2008",
    "Lu X, Tsiatis AA. Improving the efficiency of the log-rank test using auxiliary covariates. "
    "Biometrika 2008;95:679–694.",
)
MAURER_BRETZ = Reference(
    "Maurer and Bretz, 2013",
    "Maurer W, Bretz F. Multiple testing in group sequential trials using graphical approaches. "
    "Stat Biopharm Res 2013;5:311–320.",
)
OHAGAN = Reference(
    "O'Hagan, Stevens and Campbell, 2005",
    "O'Hagan A, Stevens JW, Campbell MJ. Assurance in clinical trial design. Pharm Stat "
    "2005;4:187–201.",
)
ROYSTON_PARMAR = Reference(
    "Royston and Parmar, 2013",
    "Royston P, Parmar MKB. Restricted mean survival time: an alternative to the hazard ratio for "
    "the design and analysis of randomized trials with a time-to-event outcome. BMC Med Res "
    "Methodol 2013;13:152.",
)
SCHOENFELD = Reference(
    "Schoenfeld, 1983",
    "Schoenfeld DA. Sample-size formula for the proportional-hazards regression model. Biometrics "
    "1983;39:499–503.",
)
SCHEMPER_SMITH = Reference(
    "Schemper and Smith, 1996",
    "Schemper M, Smith TL. A note on quantifying follow-up in studies of failure time. Control "
    "Clin Trials 1996;17:343–346.",
)
YE_SHAO_YI = Reference(
    "Ye, Shao and Yi, 2024",
    "Ye T, Shao J, Yi Y. Covariate-adjusted log-rank test: guaranteed efficiency gain and "
    "universal applicability. Biometrika 2024;111:691–705.",
)
