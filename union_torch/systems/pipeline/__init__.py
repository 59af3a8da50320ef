"""Where the two halves meet: the options, the pipeline, and the engine that it hands the windows to."""
