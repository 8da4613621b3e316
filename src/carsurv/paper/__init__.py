"""Our results against the paper's.

The two CSV files hold the numbers printed in Ye and Shao, "Robust Tests for Treatment Effect in
Survival Analysis under Covariate-Adaptive Randomization" (2020).
"""
