from carsurv.simulation.engine.cost import seconds_to_decide


rule summarize:
    """Make all of a study's summaries, in one pass over its replicates."""
    input:
        replicates=lambda w: plan.replicate_files(w.study),
        truths=lambda w: expand(
            rules.estimate_truth.output.truths, key=plan.truth_keys(w.study)
        ),
    output:
        summary="results/{study}/summary.csv",
        differences="results/{study}/differences.csv",
        source="results/{study}/source.json",
        details="results/replicates/.details/{study}.json",
        listing="results/replicates/{study}/index.json",
    resources:
        **needs(lambda w: seconds_to_decide(plan.file, w.study)),
    params:
        settings=lambda w: slices.of_summary(plan, w.study),
    message:
        "Summarizing {wildcards.study}"
    run:
        step("simulation.summarize", params, log)


localrules:
    unpack_detail,


rule unpack_detail:
    """Copy out a summary that only some studies have, since a rule's outputs cannot vary."""
    input:
        details=rules.summarize.output.details,
    output:
        rows="results/{study}/{detail}.csv",
    wildcard_constraints:
        detail="|".join(each for each in DETAILS if each != "balance"),
    params:
        settings=lambda w: slices.of_detail(w.detail),
    message:
        "Writing {output.rows}"
    run:
        step("details.unpack", params, log)
