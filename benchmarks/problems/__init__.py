"""The functions and simulators that are emulated."""
