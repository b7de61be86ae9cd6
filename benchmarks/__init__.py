"""Timings and simulation studies. They use only the public interface."""
