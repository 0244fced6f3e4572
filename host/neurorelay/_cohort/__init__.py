"""Many recordings at once: what is left to do, done in pieces, here or on a cluster."""
