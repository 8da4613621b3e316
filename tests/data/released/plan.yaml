# yaml-language-server: $schema=plan.schema.json
time: months
event: died
treatment: arm
control: placebo
strata: [stage]
covariates: [age]
subgroups: [region]
design: {method: permuted_block}
primary: logrank_stratified
alternative: two-sided
ties: breslow
resamples: 200
seed: 0
confidence: 0.95
confidence_type: log-log
default_tests: true
subgroup_variance: design
