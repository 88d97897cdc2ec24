"""Pure JAX kernels for massive-MIMO precoding and channel tracking.

Each kernel is written for one channel draw, `h[user, antenna]`, and works under `jit`, `vmap`,
`scan` and `grad`. Sizes and switches are static; numbers are traced.
"""

import time

_IMPORTED = time.time()
"""A source file that is newer than this may not be the code that runs."""
