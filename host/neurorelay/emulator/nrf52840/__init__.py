"""The emulated nRF52840: the shipping board module, on a model of the chip's registers."""
