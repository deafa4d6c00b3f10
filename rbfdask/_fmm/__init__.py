"""The fast multipole method (FMM)."""
