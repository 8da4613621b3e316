# Snakemake reads this by itself, because it lies beside the Snakefile.

# The default scheduler needs a solver program, which some platforms lack.
scheduler: greedy
# carsurv locks the folder itself; see carsurv.pipeline.locks.
nolock: true
# Jobs that a killed run left unfinished are simply run again.
rerun-incomplete: true
# Receipts tell when settings or code have changed; see carsurv.pipeline.rules. With
# Snakemake's other triggers, an edit to a rule's text would discard simulations.
rerun-triggers: mtime
# A rule only hands its job to a worker, which needs no second Snakemake; see carsurv.pipeline.server.
force-use-threads: true
