"""Which method does each job that the rest of the code needs done. That code asks here, and names no method."""

NONE = "none"  # No compensation, or no signal stages.

# Where nothing else is named.
USUAL_FRONT_END = "subband-mfcc"
USUAL_SCORER = "posterior"
USUAL_NOISE_ESTIMATE = "track"
USUAL_ADAPTATIONS = ("fine-tune", "mllr+map")  # The first that suits the model.

# Signal stages that an option of their own asks for.
ENHANCER = "union"
BEAMFORMER = "beamform"
UNITED = "union"  # As a channel: each microphone goes through the model, and their scores are united.

PLAIN_SCORER = "product"  # It has no union, and lends what was tuned for it to a scorer that has nothing.
DEMO_SCORERS = ("posterior", "adaptive")

# Acoustic models that have a training of their own.
GAUSSIANS = "gmm"
PHONE_NETWORK = "phone-network"
PHONE_NETWORK_FRONT_END = "log-mel"
ALIGNER_FRONT_END = "fullband-mfcc"

# The compensation of a model that was trained in such a way.
FOR_ENVIRONMENTS = "environment"
FOR_NOISE_ADAPTIVE = "vts"
# One compensation stands for all in tuning: the model's own, or else the first of these that suits it.
TUNING_COMPENSATIONS = ("missing-soft", "pmc", "wiener")

HUGGING_FACE = "hf"  # The engine that fetches a network by its name.
SPEAKER_TRANSFORM = "cmllr"  # The adaptation under whose name a model file keeps a map of the features.
