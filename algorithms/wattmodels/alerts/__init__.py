"""Alerts: each appliance's own history says what is normal, and each fault is raised once and cleared once."""

from wattmodels.alerts.board import untrainable_spans
from wattmodels.alerts.fit import fit_alerts
from wattmodels.alerts.monitor import Alerts

__all__ = ["Alerts", "fit_alerts", "untrainable_spans"]
