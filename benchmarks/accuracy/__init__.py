"""How small the emulators' errors are, beside those of peers and of earlier releases."""
