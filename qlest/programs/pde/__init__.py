"""`pde`: PDEs in time and one space variable."""
