"""What an adjustment returns: the estimates, their cofactors, and the tests."""
