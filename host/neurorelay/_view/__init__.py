"""`neurorelay view`.

The window reads nothing. It tells two worker processes what it shows, and draws what they have
sent so far: `traces` sends envelopes, gaps and status, and `details` events, clock time, spectra
and spikes. Only `window`, `canvas`, `plots` and `panels` import Qt as they load.
"""
