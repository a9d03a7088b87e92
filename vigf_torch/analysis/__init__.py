"""How good an emulator is and what it says: the evidence, its plots, and the report."""
