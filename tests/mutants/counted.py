"""Which tests may catch a mutant. One that only compares carcli with itself would catch any change, right or wrong."""

# Files and folders that are not collected.
LEFT_OUT = (
    # These compare with stored output, or a kernel with its definition.
    "tests/end_to_end/test_docs.py",
    "tests/end_to_end/test_kernels.py",
    "tests/output",
    "tests/randomization/test_ledger.py",
    "tests/randomization/test_randomize.py",
    # These are not about the numbers.
    "tests/data",
    "tests/end_to_end/test_cluster.py",
    "tests/end_to_end/test_ledger_processes.py",
    "tests/end_to_end/test_numba_cache.py",
    "tests/end_to_end/test_packaging.py",
    "tests/end_to_end/test_properties.py",
    "tests/end_to_end/test_report.py",
    "tests/mutants",
    "tests/randomization/test_kernel.py",
    "tests/randomization/test_later_stages.py",
    "tests/spec",
)

# Tests in the other files that compare with stored output, or a simulated trial with the same code's analysis of it.
SELF_COMPARISONS = {
    "test_a_resized_stage_is_that_of_analyze",
    "test_a_seamless_replicate_decides_as_analyze_does",
    "test_a_simulated_look_is_that_of_analyze",
    "test_a_stored_ledger_replays_and_goes_on",
    "test_an_interrupted_run_resumes",
    "test_analyze_gives_a_written_replicates_numbers",
    "test_results_depend_on_the_seed_alone",
    "test_the_oncology_template_is_analysed_as_it_is_simulated",
    "test_the_sample_data_is_a_written_replicate",
    "test_the_spec_in_the_results_gives_the_results",
    "test_the_spec_that_is_written_gives_what_was_reported",
}
