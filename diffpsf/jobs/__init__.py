"""Complete tasks that join the computations to files, such as deconvolving or exporting."""
