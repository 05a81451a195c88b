"""A simulated feeder with µPMUs, to feed streamid. Its interface is the command `streamid-sim`."""
