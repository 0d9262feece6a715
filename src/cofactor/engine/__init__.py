"""The one linear step, the one iteration loop and the one result that all estimators share."""
