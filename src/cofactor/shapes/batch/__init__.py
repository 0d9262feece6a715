"""Many shapes at once: one for each label of a cloud, or all that a scene holds."""
