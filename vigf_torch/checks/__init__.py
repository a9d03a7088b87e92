"""Reasons to distrust an emulator or its runs."""
