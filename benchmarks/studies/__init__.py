"""The papers' simulation studies, and checks of calibration."""
