# Snakemake reads this by itself, because it lies beside the Snakefile.

# The default scheduler needs a solver program, which some platforms lack.
scheduler: greedy
# carsurv locks the folder itself, with a lock that a killed run does not leave behind.
nolock: true
# Jobs that a killed run left unfinished are simply run again.
rerun-incomplete: true
# A job's settings are one of its inputs. With the other triggers, an edit to a rule's text, or a
# new way of packing jobs, would discard simulations.
rerun-triggers: mtime
# A rule only waits for its worker, which needs no second Snakemake.
force-use-threads: true
