"""Whether a test keeps its level, and the words for it."""

from enum import Enum

from carsurv.randomization.design import Design


class Validity(Enum):
    # What large-sample theory says of a test under a design.
    VALID = "valid"
    CALIBRATED = "valid: calibrated with ν = {nu:.3g}"
    RERUNS_THE_DESIGN = "valid: re-runs the design"
    TRUSTS_THE_MODEL = "valid only if the model is right"
    LACKS_NU = "valid only if the model is right: the design has no ν"
    IGNORES_THE_DESIGN = "conservative: ignores the design"
    IGNORES_PART = "conservative: ignores part of the design"
    CONSERVATIVE_IF_WRONG = "conservative if the model is wrong"
    OF_PLUGIN = "not known: the plug-in's own variance"
    # What a real trial shows besides.
    LIBERAL = "liberal here"
    RERUNS_LACK_PATIENTS = "in doubt: the reruns lack patients"
    DOUBTFUL_IN_SUBGROUP = "in doubt in a subgroup"
    DOUBTFUL_IN_SPARSE_STRATA = "in doubt: the strata are sparse"
    UNEQUAL_CENSORING = "in doubt: censoring differs by arm"
    DESIGN_RULED_OUT = "not valid: the data rule out the design"

    @property
    def holds(self) -> bool:
        return self in (Validity.VALID, Validity.CALIBRATED, Validity.RERUNS_THE_DESIGN)

    def words(self, design: Design, reaches_its_level: bool = False) -> str:
        """A test whose measured level is not below the nominal one is not called conservative."""
        words = self.value.format(nu=design.nu)
        return words.replace("conservative", "not calibrated") if reaches_its_level else words
