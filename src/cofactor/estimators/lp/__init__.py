"""What the estimators that solve linear programs share."""
