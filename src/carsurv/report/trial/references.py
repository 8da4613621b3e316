"""The sources that a trial's report may cite."""

_REFERENCES = {
    "Aalen and Johansen, 1978": "Aalen OO, Johansen S. An empirical transition matrix for "
    "non-homogeneous Markov chains based on censored observations. Scand J Stat 1978;5:141–150.",
    "Brookmeyer and Crowley, 1982": "Brookmeyer R, Crowley J. A confidence interval for the median "
    "survival time. Biometrics 1982;38:29–41.",
    "Cox, 1972": "Cox DR. Regression models and life-tables. J R Stat Soc B 1972;34:187–220.",
    "Dunnett and Tamhane, 1991": "Dunnett CW, Tamhane AC. Step-down multiple tests for comparing "
    "treatments with a control in unbalanced one-way layouts. Stat Med 1991;10:939–947.",
    "Fleming and Harrington, 1991": "Fleming TR, Harrington DP. Counting Processes and Survival "
    "Analysis. New York: Wiley; 1991.",
    "Grambsch and Therneau, 1994": "Grambsch PM, Therneau TM. Proportional hazards tests and "
    "diagnostics based on weighted residuals. Biometrika 1994;81:515–526.",
    "Gray, 1988": "Gray RJ. A class of K-sample tests for comparing the cumulative incidence of a "
    "competing risk. Ann Stat 1988;16:1141–1154.",
    "Holm, 1979": "Holm S. A simple sequentially rejective multiple test procedure. Scand J Stat "
    "1979;6:65–70.",
    "Jennison and Turnbull, 2000": "Jennison C, Turnbull BW. Group Sequential Methods with "
    "Applications to Clinical Trials. Boca Raton: Chapman & Hall/CRC; 2000.",
    "Kaplan and Meier, 1958": "Kaplan EL, Meier P. Nonparametric estimation from incomplete "
    "observations. J Am Stat Assoc 1958;53:457–481.",
    "Lan and DeMets, 1983": "Lan KKG, DeMets DL. Discrete sequential boundaries for clinical "
    "trials. Biometrika 1983;70:659–663.",
    "Lin and others, 2020": "Lin RS, Lin J, Roychoudhury S, et al. Alternative analysis methods "
    "for time to event endpoints under nonproportional hazards: a comparative analysis. Stat "
    "Biopharm Res 2020;12:187–198.",
    "Lu and Tsiatis, 2008": "Lu X, Tsiatis AA. Improving the efficiency of the log-rank test using "
    "auxiliary covariates. Biometrika 2008;95:679–694.",
    "Magirr and Burman, 2019": "Magirr D, Burman CF. Modestly weighted logrank tests. Stat Med "
    "2019;38:3782–3790.",
    "Maurer and Bretz, 2013": "Maurer W, Bretz F. Multiple testing in group sequential trials "
    "using graphical approaches. Stat Biopharm Res 2013;5:311–320.",
    "Royston and Parmar, 2013": "Royston P, Parmar MKB. Restricted mean survival time: an "
    "alternative to the hazard ratio for the design and analysis of randomized trials with a "
    "time-to-event outcome. BMC Med Res Methodol 2013;13:152.",
    "Schemper and Smith, 1996": "Schemper M, Smith TL. A note on quantifying follow-up in studies "
    "of failure time. Control Clin Trials 1996;17:343–346.",
    "Shao, Yu and Zhong, 2010": "Shao J, Yu X, Zhong B. A theory for testing hypotheses under "
    "covariate-adaptive randomization. Biometrika 2010;97:347–360.",
    "Ye and Shao, 2020": "Ye T, Shao J. Robust tests for treatment effect in survival analysis "
    "under covariate-adaptive randomization. J R Stat Soc B 2020;82:1301–1323.",
    "Ye, Shao and Yi, 2024": "Ye T, Shao J, Yi Y. Covariate-adjusted log-rank test: guaranteed "
    "efficiency gain and universal applicability. Biometrika 2024;111:691–705.",
}


def references(text: str) -> list[str]:
    """Those that the text cites, in alphabetical order."""
    return [whole for citation, whole in _REFERENCES.items() if f"{citation})" in text]
