"""What ``union-torch doctor`` runs. Internal.

``runner`` starts the stages, and imports no torch, so that no fault of a device can stop it. Each stage is a module
with a function ``checks(device)``, which gives a job for each line of the report. A job says what it found, or raises.
"""
