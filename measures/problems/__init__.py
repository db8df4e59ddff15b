"""The four functionals of section 3, each beside its compiled kernels."""
