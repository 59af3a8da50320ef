"""The sound's half, which is the same for every model: read, run the signal stages, find the speech, cut windows."""
