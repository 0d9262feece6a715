"""What can take part in an adjustment: topology, rigidity, the datum and gross blunders."""
