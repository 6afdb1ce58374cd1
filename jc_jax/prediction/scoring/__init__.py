"""How well predicted risks foretell events: AUC, Brier score and calibration."""
