"""PDEs in time and one space variable, by the method of lines."""
