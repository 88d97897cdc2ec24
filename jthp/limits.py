"""The largest input that jthp accepts. Each limit is checked before anything is allocated."""

ANTENNAS = 16_384
CORRELATED_ANTENNAS = 2_048
USERS = 2_048
RX_ANTENNAS = 64
SITES = 1_024
SITE_ANTENNAS = 256
NETWORK_USERS = 1_024
NETWORK_VALUES = 2**26
"""Users × sites × (antennas per site)²: the covariances of one placement."""
CENTRAL_VALUES = 2**25
"""(Users + sites) × users²: the Gram matrices of a central precoder."""
FADINGS = 100_000
SYMBOLS = 1_000_000
SYMBOLS_PER_TRIAL = 2**22
"""The most streams × symbols. Below this a trial's error count is exact in single precision."""
STEPS = 1_000_000
SLOTS = 10_000
FFT_SIZE = 16_384
BLOCKS = 1_024
ORDER = 1_000
SCHEMES = 100
LABEL_LENGTH = 100
AXIS_POINTS = 10_000
SNR_POINTS = 1_000
SWEEP_POINTS = 10_000
RESULT_VALUES = 5_000_000
TRIALS = 10**15
BATCH = 2**20
DECIBELS = 300
TRIAL_VALUES = 2**28
"""The largest array inside one trial."""
CANDIDATES = 4_096
"""Symbol vectors that the exhaustive detector tries in each step."""
SCENARIO_BYTES = 2**27
"""A tuned scenario holds the weights of own code."""
TEXT_BYTES = 2**28
LOADED_VALUES = 2**27
"""An array of a file that cannot be read in pieces: .npz, or .mat before v7.3."""
FILE_VALUES = 2**36
POOL_USERS = 2**26
FILE_ENTRIES = 200_000
FILE_DEPTH = 16
