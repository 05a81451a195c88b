"""The first step: which samples belong together, whose clocks can be trusted, and the sums of the samples."""
