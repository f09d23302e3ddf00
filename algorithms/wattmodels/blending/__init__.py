"""The default forecast: the models, weighted and calibrated by their own errors."""
