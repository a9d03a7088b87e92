"""What an emulator is put to: sensitivity, propagation, calibration and export."""
