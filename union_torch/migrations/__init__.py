"""All that lets what earlier releases stored open today: model files, checkpoints, ``state_dict`` and pickles."""
