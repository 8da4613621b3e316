rule summarize:
    """Make all of a study's summaries, in one pass over its replicates."""
    input:
        settings=lambda w: settings_file(
            rules.summarize, w, plan.summary_settings(w.study), outdated_by_summary(w.study)
        ),
        replicates=lambda w: plan.replicate_files(w.study),
        truths=lambda w: expand(rules.estimate_truth.output, key=plan.truth_keys(w.study)),
    output:
        summary="results/{study}/summary.csv",
        differences="results/{study}/differences.csv",
        source="results/{study}/source.json",
        details="results/replicates/.details/{study}.json",
        index_file="results/replicates/{study}/index.json",
    log:
        "logs/summarize/{study}.log",
    resources:
        mem_mb=2000,
        runtime=lambda w: minutes_for(seconds_to_decide(plan.file, w.study)),
    message:
        "Summarizing {wildcards.study}"
    run:
        run_step("summarize", input, output, log)


rule unpack_detail:
    """Copy out a summary that only some studies have, since a rule's outputs cannot vary."""
    input:
        settings=lambda w: settings_file(
            rules.unpack_detail, w, plan.detail_settings(w.study, w.detail)
        ),
        details=rules.summarize.output.details,
    output:
        rows="results/{study}/{detail}.csv",
    log:
        "logs/unpack_detail/{study}/{detail}.log",
    wildcard_constraints:
        detail="|".join(detail for detail in DETAILS if detail != "balance"),
    localrule: True
    message:
        "Writing {output.rows}"
    run:
        run_step("unpack_detail", input, output, log)
