"""The traced recursions of the compiled engine as Triton kernels, parallel over series and time."""
