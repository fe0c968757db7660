"""One module per `program:`; the only place that knows a deck's keys."""
