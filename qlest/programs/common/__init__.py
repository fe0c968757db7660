"""Keys and report parts that several programs share."""
