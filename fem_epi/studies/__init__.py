"""Many runs of one case: convergence studies, sweeps and critical values."""
