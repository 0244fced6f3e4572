"""The test rig: a pytest plugin, its benches, and chip characterisation."""
