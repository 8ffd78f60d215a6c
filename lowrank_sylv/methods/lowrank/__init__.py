"""Methods that hold X as factors: projections on growing bases, ADI and GLEK."""
