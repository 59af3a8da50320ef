"""EM, for mixtures, HMMs, the repair layer and the speech models alike."""
