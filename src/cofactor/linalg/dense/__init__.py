"""Dense factorisations: QR, and packed normal equations of a few unknowns."""
