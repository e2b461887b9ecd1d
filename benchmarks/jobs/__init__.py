"""One module a job. Each has `job(series)`, which returns a `benchmarks.harness.Job`."""
