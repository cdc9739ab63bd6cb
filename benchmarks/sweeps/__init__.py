"""The platform around the kernels: cheap points, tracking, overhead and start-up."""
